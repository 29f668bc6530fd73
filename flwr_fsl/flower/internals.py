"""What is used of Flower beyond its public API. Check these, and `app/secagg.py`, on an upgrade."""

from typing import Any

from flwr.app import Message
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["SECAGG_RECORD", "Run", "act_as_server", "message_to_proto", "set_message_id"]

# The record that marks a SecAgg+ message. It is spelt out because only the legacy API has it.
SECAGG_RECORD = "secaggplus_configs"


def act_as_server(run_id: int) -> None:
    """Let this process make messages, as Flower's runtime does for a ServerApp."""
    TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = 1, run_id, 1


def set_message_id(message: Message, message_id: str) -> None:
    message.metadata.__dict__["_message_id"] = message_id


def message_to_proto(message: Message) -> Any:
    """For metering and tests. It is in a legacy package, which the library must not need."""
    from flwr.common import serde

    return serde.message_to_proto(message)
