"""What is used of Flower beyond its public API. Check it on an upgrade.

`client/fleet.py` and the SecAgg+ baseline have more, which nothing else should load.
"""

import inspect

from flwr.app import Message, UserConfig
from flwr.supercore.inflatable import inflatable_utils
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = [
    "SECAGG_RECORD",
    "SERVER_NODE_ID",
    "Run",
    "act_as_node",
    "act_as_server",
    "get_fused_config",
    "hurry_downloads",
    "mods_in",
    "set_message_id",
    "simulated_partitions",
]

# This record marks a SecAgg+ message. Its name is spelt out because only the legacy API has it.
SECAGG_RECORD = "secaggplus_configs"
# This is the node id under which a ServerApp sends its messages.
SERVER_NODE_ID = 1

# A message is announced before its parts are uploaded. A part that is not there yet is asked for
# again after a pause, which doubles from the first of these seconds to the second.
_FIRST_PAUSE_FOR_PART = 0.02
_LONGEST_PAUSE_FOR_PART = 0.5


def act_as_server(run_id: int) -> None:
    """Let this process make messages, as Flower's runtime does for a ServerApp."""
    act_as_node(run_id, SERVER_NODE_ID)


def act_as_node(run_id: int, node_id: int) -> None:
    """Let this process make a node's messages. That holds for all its threads."""
    TaskIdentity.task_id = 1
    TaskIdentity.run_id = run_id
    TaskIdentity.node_id = node_id


def hurry_downloads() -> None:
    """Make this process look again soon for the parts of a message that is still being uploaded.

    Flower's Grid pauses for 1 s at first and up to 10 s later, and takes no argument for that.
    """
    defaults = inflatable_utils.pull_objects.__kwdefaults__
    assert defaults is not None
    defaults["initial_backoff"] = _FIRST_PAUSE_FOR_PART
    defaults["backoff_cap"] = _LONGEST_PAUSE_FOR_PART
    # With short pauses, a limit on tries would cut off a slow upload. The limit on time stays.
    defaults["max_tries_per_object"] = None


def get_fused_config(run: Run) -> UserConfig:
    """The run config that Flower gives this run's apps: the bundle's, with the run's overrides."""
    # Only a run with a federation file needs this, and it lies in the legacy package.
    from flwr.common import config

    return config.get_fused_config(run)


def set_message_id(message: Message, message_id: str) -> None:
    """Give a message its id, which Flower lets only its own Grids do."""
    message.metadata.__dict__["_message_id"] = message_id


def simulated_partitions(grid: object) -> dict[int, int]:
    """By node id, the `partition-id` of each node if this is the Grid of Flower's simulation.

    The simulation numbers its nodes in the order in which it puts them into a dict.
    """
    if type(grid).__name__ != "InMemoryGrid":
        return {}
    nodes = getattr(getattr(grid, "state", None), "nodes", {})
    # The copy is made in one step, since another thread may still be registering nodes.
    return {node: partition for partition, node in enumerate(list(nodes))}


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
