"""Runs several clients stage by stage: all do their first stage, then all their second, and so on.

A client's message passes once through more code than a processor's caches hold, so it spends about
half of its time waiting for that code. A stage that is repeated at once finds it there.

Each client has a greenlet, which is a call stack of its own in the same thread. It is left only at
the edges of a `stages.stage`, so the order of all work is fixed.
"""

from collections.abc import Callable, Sequence
from contextvars import copy_context
from typing import TypeVar

from greenlet import getcurrent, greenlet

from flwr_fsl.stages import give_way

Result = TypeVar("Result")


def run(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """The jobs' results, in their order. If one raises, the others are ended where they stand."""
    scheduler = getcurrent()
    results: dict[int, Result] = {}

    def start(number: int) -> greenlet:
        def work() -> None:
            give_way.set(scheduler.switch)
            results[number] = jobs[number]()

        runner = greenlet(work)
        runner.gr_context = copy_context()
        return runner

    runners = [start(number) for number in range(len(jobs))]
    try:
        while runners:
            for runner in runners:
                runner.switch()
            runners = [runner for runner in runners if not runner.dead]
    finally:
        for runner in runners:
            # A job may pass the edge of a stage while it cleans up.
            while not runner.dead:
                runner.throw()
    return [results[number] for number in range(len(jobs))]
