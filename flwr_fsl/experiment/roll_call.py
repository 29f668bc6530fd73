"""Finds out which node has which partition of the data, for the baselines."""

import time
from collections.abc import Iterator

from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.flower.grids import WrappedGrid
from flwr_fsl.progress import Progress

_SECONDS_FOR_NEXT_NODE = {False: 5.0, True: 120.0}  # by whether the nodes are deployed
_PIECE = 1000


def wait_for_nodes(grid: Grid, settings: Settings) -> None:
    patience = _SECONDS_FOR_NEXT_NODE[bool(settings.deployment.superlink)]
    count, deadline = 0, time.monotonic() + patience
    with Progress() as progress:
        while (found := len(list(grid.get_node_ids()))) < settings.nodes or found != count:
            progress.doing = f"Waiting for nodes: {found:,} of {settings.nodes:,} are there"
            if found != count:
                count, deadline = found, time.monotonic() + patience
            elif time.monotonic() > deadline:
                raise InputError(
                    f"Too few nodes: the run needs {settings.nodes}, and has {found}. Add "
                    f"--federation-config 'num-supernodes={settings.nodes} "
                    "client-resources-num-cpus=1' to flwr run, or lower clients."
                )
            time.sleep(0.05)


class Roll:
    """FSL greets every node itself, so a baseline that follows it sends no message for this."""

    def __init__(self, grid: Grid, settings: Settings) -> None:
        self._grid, self._settings = WrappedGrid(grid), settings
        self.nodes: dict[int | None, int] = {}  # by partition

    def clients(self) -> list[int]:
        """The client nodes in order of partition. Any others stay idle."""
        wanted, errors = range(self._settings.clients), list[str]()
        if not self.nodes.keys() >= set(wanted):
            for reply in self._call():
                if reply.has_error():
                    errors.append(f" ({reply.error.reason})")
                elif isinstance(place := reply.content["place"]["partition-id"], int):
                    self.nodes[place] = reply.metadata.src_node_id
        if missing := [place for place in wanted if place not in self.nodes]:
            raise InputError(
                f"No node answered with partition-id {missing[0]}{''.join(errors[:1])}. Give the "
                f"nodes partition-id 0 to {self._settings.nodes - 1} in their node config."
            )
        return [self.nodes[place] for place in wanted]

    def _call(self) -> Iterator[Message]:
        nodes = self._grid.get_node_ids()
        with Progress() as progress:
            for start in range(0, len(nodes), _PIECE):
                progress.doing = f"Greeting nodes: {start:,} of {len(nodes):,} are done"
                queries = [
                    Message(RecordDict(), n, MessageType.QUERY)
                    for n in nodes[start : start + _PIECE]
                ]
                yield from self._grid.send_and_receive(
                    queries, timeout=max(self._settings.timeout, 300)
                )
