"""What is used of Flower beyond its public API. Check these, and SecAgg+'s, on an upgrade."""

import inspect

from flwr.app import Message
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["SECAGG_RECORD", "SERVER_NODE_ID", "Run", "act_as_server", "mods_in", "set_message_id"]

# This record marks a SecAgg+ message. Its name is spelt out because only the legacy API has it.
SECAGG_RECORD = "secaggplus_configs"
# This is the node id under which a ServerApp sends its messages.
SERVER_NODE_ID = 1


def act_as_server(run_id: int) -> None:
    """Let this process make messages, as Flower's runtime does for a ServerApp."""
    TaskIdentity.task_id = 1
    TaskIdentity.run_id = run_id
    TaskIdentity.node_id = SERVER_NODE_ID


def set_message_id(message: Message, message_id: str) -> None:
    """Give a message its id, which Flower lets only its own Grids do."""
    message.metadata.__dict__["_message_id"] = message_id


def mods_in(call_next: object) -> list[str]:
    """The names of Flower's own mods between `call_next` and the handler.

    Flower chains mods as closures. Each holds its mod as `_mod`, and the next link as `_ffn`.
    """
    names = []
    while inspect.isfunction(call_next) and "_mod" in call_next.__code__.co_freevars:
        link = inspect.getclosurevars(call_next).nonlocals
        mod = link["_mod"]
        if getattr(mod, "__module__", "").startswith("flwr."):
            names.append(getattr(mod, "__name__", type(mod).__name__))
        call_next = link.get("_ffn")
    return names
