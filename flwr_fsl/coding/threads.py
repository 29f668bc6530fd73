"""Spreads a kernel's work over the threads that this process may use. By default that is one."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")

# A thread gets at least about so many steps of a kernel's inner loop, or it would not pay.
_FEWEST_STEPS = 2**22

_threads = 1


def cores() -> int:
    """How many cores this process is allowed to run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def allow(threads: int) -> None:
    """Let each kernel of this process use up to so many threads. No result depends on that."""
    global _threads
    _threads = threads


def spread(work: Callable[[range], T], count: int, steps: int) -> list[T]:
    """Cut `range(count)` into even parts, and return what `work` gives for each, in order.

    `steps` estimates the work of all parts together. They run side by side, so `work` should
    spend its time in code that releases the GIL.
    """
    threads = min(_threads, count, steps // _FEWEST_STEPS)
    if threads <= 1:
        return [work(range(count))]
    cuts = [count * part // threads for part in range(threads + 1)]
    parts = [range(start, stop) for start, stop in pairwise(cuts)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, parts))
