"""What is used of Flower beyond its public API. Check these, and SecAgg+'s, on an upgrade."""

import inspect

from flwr.app import Message
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["SECAGG_RECORD", "Run", "act_as_server", "mods_in", "set_message_id"]

# The record that marks a SecAgg+ message. It is spelt out because only the legacy API has it.
SECAGG_RECORD = "secaggplus_configs"


def act_as_server(run_id: int) -> None:
    """Let this process make messages, as Flower's runtime does for a ServerApp."""
    TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = 1, run_id, 1


def set_message_id(message: Message, message_id: str) -> None:
    message.metadata.__dict__["_message_id"] = message_id


def mods_in(call_next: object) -> list[str]:
    """The names of Flower's own mods on the way to the handler. Each link is a closure."""
    names = []
    while inspect.isfunction(call_next) and "_mod" in call_next.__code__.co_freevars:
        link = inspect.getclosurevars(call_next).nonlocals
        mod, call_next = link["_mod"], link.get("_ffn")
        if getattr(mod, "__module__", "").startswith("flwr."):
            names.append(getattr(mod, "__name__", type(mod).__name__))
    return names
