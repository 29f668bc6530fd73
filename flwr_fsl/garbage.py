"""Keeps Python's garbage collector from looking through the loaded libraries again and again.

Flower's records make cycles, so thousands of messages set off many full collections. Each would
walk the million objects of torch and Numba.
"""

import gc
import sys

# Only a large library is worth a collection of its own.
_NEW_MODULES = 100
_modules_frozen = 0


def freeze_libraries(*, collect_first: bool = True) -> None:
    """Exempt all that exists now from later collections, if much was imported since last time.

    Without `collect_first` this takes no time, but any garbage that exists now stays for good.
    """
    global _modules_frozen
    if len(sys.modules) < _modules_frozen + _NEW_MODULES:
        return
    _modules_frozen = len(sys.modules)
    if collect_first:
        gc.collect()
    gc.freeze()
