"""What a progress line says while the coordinator waits for an exchange, in the user's words."""

from collections.abc import Mapping

from flwr_fsl.protocol.batch import unpack_rows
from flwr_fsl.protocol.coordinator.scheduler import by_side
from flwr_fsl.protocol.messages import (
    Answer,
    Blob,
    Carry,
    Check,
    Close,
    Collect,
    Deal,
    Extend,
    Fetch,
    Help,
    Inspect,
    Install,
    Open,
    Order,
    Phase,
    Query,
    Read,
    Request,
    Route,
    Seed,
    Serve,
    Task,
)

_ANSWERS = {
    Phase.UNION: "to find the rows that they need",
    Phase.SELECT: "to vote for rows",
    Phase.WEIGH: "to train",
    Phase.WRITE: "to train",
    Phase.EVALUATE: "to evaluate",
}
_ACTIVITIES: dict[type[Order], str] = {
    Seed: "to prepare masks",
    Deal: "to prepare masks",
    Query: "to ask for rows",
    Fetch: "to send the clients their rows",
    Inspect: "to check the clients' replies",
    Collect: "to add up the clients' replies",
    Close: "to add up the clients' replies",
    Route: "to pass on the masked sum",
    Open: "to take in the sum",
    Read: "to read the model",
    Help: "to help repair a database",
    Carry: "to help repair a database",
    Install: "to store repaired rows",
}
_ANY_OTHER_ACTIVITY = "to reply"


def describe(requests: Mapping[str, Request]) -> str:
    """The line for an exchange. If it has both clients and databases, it speaks of the clients."""
    for_clients, for_databases = by_side(requests)
    awaited = for_clients or for_databases
    request = next(iter(awaited.values()))
    task = request.tasks[0]
    match task.order:
        case Install(pieces=pieces, initial=True):
            piece = next(iter(pieces.values()))
            return f"Storing the initial model: {_position(piece.rows, request)}"
        case Extend():
            return "Storing the tables' new rows"
        case Serve(reading=reading):
            return f"Reading the model: {_position(reading.rows, request)}"
        case Check(scan=True):
            return "The databases are checking every stored row"
        case _:
            party = "client" if for_clients else "database"
            plural = "s" if len(awaited) > 1 else ""
            parties = f"{len(awaited):,} {party}{plural}"
            return f"Round {task.tag.round}: waiting for {parties} {_activity(task)}"


def _activity(task: Task) -> str:
    if isinstance(task.order, Answer):
        return _ANSWERS.get(task.tag.phase, _ANY_OTHER_ACTIVITY)
    return _ACTIVITIES.get(type(task.order), _ANY_OTHER_ACTIVITY)


def _position(rows: Blob, request: Request) -> str:
    """How far into the model these packed rows begin."""
    first_row = unpack_rows(rows, request.setup)[0]
    return f"row {first_row:,} of {request.setup.rows:,}"
