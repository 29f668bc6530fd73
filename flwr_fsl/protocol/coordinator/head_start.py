"""Lets the parties of one flow begin their work while those of the flow before it do theirs."""

from typing import TypeVar

from flwr_fsl.protocol.coordinator.outcomes import Flow, Outcomes
from flwr_fsl.protocol.messages import Task

T = TypeVar("T")


def head_start(first: Flow[None], second: Flow[T]) -> Flow[T]:
    """Run `first` and then `second`, but let the first steps of both share one exchange.

    `second` is sent that step's outcomes only when `first` has ended, so all else happens in the
    same order as without the head start. If the two steps have a party in common, there is none.
    """
    try:
        first_tasks = next(first)
    except StopIteration:
        return (yield from second)
    try:
        second_tasks = next(second)
    except StopIteration as stop:
        yield from _go_on(first, (yield first_tasks))
        result: T = stop.value
        return result

    if first_tasks.keys() & second_tasks.keys():
        yield from _go_on(first, (yield first_tasks))
        return (yield from _go_on(second, (yield second_tasks)))
    outcomes = yield first_tasks | second_tasks
    yield from _go_on(first, _take(outcomes, first_tasks))
    return (yield from _go_on(second, _take(outcomes, second_tasks)))


def _take(outcomes: Outcomes, tasks: dict[str, Task]) -> Outcomes:
    """Remove the outcomes of these tasks, and the tasks too, so that their memory can be freed."""
    taken = {party: outcomes.pop(party) for party in tasks if party in outcomes}
    tasks.clear()
    return taken


def _go_on(flow: Flow[T], outcomes: Outcomes) -> Flow[T]:
    """Run the rest of a flow that waits for these outcomes."""
    while True:
        try:
            tasks = flow.send(outcomes)
        except StopIteration as stop:
            result: T = stop.value
            return result
        outcomes = yield tasks
