"""Waits for the nodes, and finds out for the baselines which has which partition of the data."""

import time
from collections.abc import Iterator

from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.packing.grid import PackedGrid
from flwr_fsl.flower.grids import WrappedGrid
from flwr_fsl.progress import Progress

# The wait for nodes is given up once no further one has come for so many seconds.
_SIMULATED_PATIENCE = 5.0
_DEPLOYED_PATIENCE = 120.0
_POLL_SECONDS = 0.05

_NODES_GREETED_AT_ONCE = 1000
_SHORTEST_GREETING_TIMEOUT = 300


def grid_of_clients(grid: Grid, settings: Settings) -> Grid:
    """The Grid that the strategies use. It has a node for each client, whatever `supernodes` is."""
    if settings.supernodes is None:
        return grid
    return PackedGrid(grid, settings.partitions, settings.nodes)


def wait_for_nodes(grid: Grid, settings: Settings) -> None:
    """Return once there are enough nodes, and their number has stopped changing."""
    patience = _DEPLOYED_PATIENCE if settings.deployment.superlink else _SIMULATED_PATIENCE
    deadline = time.monotonic() + patience
    found_before = 0
    with Progress() as progress:
        while True:
            found = len(list(grid.get_node_ids()))
            if found == found_before and found >= settings.nodes:
                return
            progress.doing = f"Waiting for nodes: {found:,} of {settings.nodes:,} are there"
            if found != found_before:
                found_before = found
                deadline = time.monotonic() + patience
            elif time.monotonic() > deadline:
                raise _too_few_nodes(settings, found)
            time.sleep(_POLL_SECONDS)


def _too_few_nodes(settings: Settings, found: int) -> InputError:
    if settings.deployment.superlink:
        remedy = f"Connect {settings.nodes - found} more to the SuperLink"
    else:
        remedy = (
            f"Give flwr run --federation-config 'num-supernodes={settings.nodes} "
            "client-resources-num-cpus=1'"
        )
    database_nodes = settings.partitions - settings.clients
    if settings.supernodes and found:
        remedy += ", or lower supernodes"
    elif found - database_nodes >= settings.parameters.min_clients:
        remedy += ", or lower clients"
    return InputError(f"Too few nodes: the run needs {settings.nodes}, and has {found}. {remedy}.")


class Roll:
    """The clients' node ids, by partition.

    FSL greets every node itself and fills in `nodes`, so a baseline that runs after it sends no
    message for this. A `PackedGrid` knows its nodes' partitions without asking.
    """

    def __init__(self, grid: Grid, settings: Settings) -> None:
        self._grid = WrappedGrid(grid)
        self._settings = settings
        self.nodes: dict[int | None, int] = {}
        if isinstance(grid, PackedGrid):
            self.nodes.update(enumerate(grid.nodes))

    def clients(self) -> list[int]:
        """The client nodes in order of partition. Any others stay idle."""
        errors = []
        if self._missing_partitions():
            errors = self._ask_for_partitions()
        if missing := self._missing_partitions():
            cause = f" ({errors[0]})" if errors else ""
            raise InputError(
                f"No node answered with partition-id {missing[0]}{cause}. Give the "
                f"nodes partition-id 0 to {self._settings.partitions - 1} in their node config."
            )
        return [self.nodes[partition] for partition in range(self._settings.clients)]

    def _missing_partitions(self) -> list[int]:
        partitions = range(self._settings.clients)
        return [partition for partition in partitions if partition not in self.nodes]

    def _ask_for_partitions(self) -> list[str]:
        """Note the partition of each node that tells it. Returns the errors of the others."""
        errors = []
        for reply in self._greet_all_nodes():
            if reply.has_error():
                errors.append(str(reply.error.reason))
                continue
            partition = reply.content["place"]["partition-id"]
            if isinstance(partition, int):
                self.nodes[partition] = reply.metadata.src_node_id
        return errors

    def _greet_all_nodes(self) -> Iterator[Message]:
        nodes = self._grid.get_node_ids()
        timeout = max(self._settings.timeout, _SHORTEST_GREETING_TIMEOUT)
        with Progress() as progress:
            for start in range(0, len(nodes), _NODES_GREETED_AT_ONCE):
                progress.doing = f"Greeting nodes: {start:,} of {len(nodes):,} are done"
                some_nodes = nodes[start : start + _NODES_GREETED_AT_ONCE]
                queries = [Message(RecordDict(), node, MessageType.QUERY) for node in some_nodes]
                yield from self._grid.send_and_receive(queries, timeout=timeout)
