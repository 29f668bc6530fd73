"""Marks the stages of a client's work, between which a simulation may turn to another client.

Only `experiment.packing.lockstep` does that. Anywhere else, a stage is an ordinary call.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A client that is run in lockstep calls this to let the others catch up.
give_way: ContextVar[Callable[[], object] | None] = ContextVar("give way", default=None)


def stage(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let other clients run just before this function, and just after it.

    So its callers must hold no lock that another client needs, and must not rely on a setting of
    the thread or the process, such as torch's inference mode or a global seed.
    """

    @wraps(function)
    def staged(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        pause = give_way.get()
        if pause is None:
            return function(*args, **kwargs)
        pause()
        result = function(*args, **kwargs)
        pause()
        return result

    return staged
