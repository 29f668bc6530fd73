"""What is used of Flower beyond its public API. Check these, and SecAgg+'s, on an upgrade."""

from flwr.app import Message
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["SECAGG_RECORD", "Run", "act_as_server", "set_message_id"]

# The record that marks a SecAgg+ message. It is spelt out because only the legacy API has it.
SECAGG_RECORD = "secaggplus_configs"


def act_as_server(run_id: int) -> None:
    """Let this process make messages, as Flower's runtime does for a ServerApp."""
    TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = 1, run_id, 1


def set_message_id(message: Message, message_id: str) -> None:
    message.metadata.__dict__["_message_id"] = message_id
