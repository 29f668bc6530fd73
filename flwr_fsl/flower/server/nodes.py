"""Sends calls to parties that are SuperNodes, and reads their replies."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from flwr_fsl.flower import calls
from flwr_fsl.flower.server.directory import GreetingRules, NodeDirectory
from flwr_fsl.flower.server.exchange import GridExchange
from flwr_fsl.flower.server.instructions import Instructions
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import Problem, ProblemKind, Reply, Request
from flwr_fsl.protocol.wire import MalformedError

log = logging.getLogger("flwr.fsl")


_NOTICES = {
    calls.KEPT_RECORD: (
        logging.INFO,
        "Clients go on from the private parameters that they trained in an earlier start()",
    ),
    calls.RESET_RECORD: (
        logging.WARNING,
        "Clients drop the private parameters that they trained in an earlier start(), and begin "
        "from those in initial_arrays. To keep them, start from the last Result.arrays, "
        "unchanged, or resume that run",
    ),
}


class Nodes:
    def __init__(
        self,
        grid: Grid,
        timeout: float,
        instructions: Instructions,
        federation: Path | None,
        progress: Progress,
        rules: GreetingRules,
    ) -> None:
        self.run_id, self.instructions, self.timeout = grid.run.run_id, instructions, timeout
        self._untold = dict(_NOTICES)
        self._exchange = GridExchange(grid, timeout)
        self.directory = NodeDirectory(
            grid, self._exchange, instructions, federation, progress, rules
        )

    def exchange(
        self,
        requests: Mapping[str, Request],
        pack: Callable[[str, Request], tuple[RecordDict, str]],
    ) -> Exchange:
        """`pack` gives the content and the type of a party's message."""
        nodes, result = self.directory.nodes, Exchange()
        parties, messages = {nodes[party]: party for party in requests if party in nodes}, []
        for node, party in parties.items():
            content, kind = pack(party, requests[party])
            messages.append(Message(content, node, kind))
        for node, reply in self._exchange.exchange(messages).items():
            try:
                result.replies[parties[node]] = self._read(parties[node], node, reply)
            except MalformedError:
                result.garbled.append(parties[node])
        return result

    def take_late(self) -> list[str]:
        """The parties whose replies to earlier exchanges have come since this was last called."""
        late = self._exchange.take_late()
        return (
            [party for party, node in self.directory.nodes.items() if node in late] if late else []
        )

    def _read(self, party: str, node: int, reply: Message) -> Reply:
        if reply.has_error():
            if reply.error.code == calls.RESTARTED:
                log.warning("%s has restarted, and rejoins as a new client", party)
                self.directory.forget(node)
            reason = reply.error.reason or ""
            text = (
                reason.rstrip(".") if reply.error.code == calls.REFUSED else reason.strip()[-200:]
            )
            return Reply(problem=Problem(ProblemKind.FAILED, text))
        if calls.AFRESH_RECORD in reply.content and self.instructions.trained.pop(party, 0):
            log.warning(
                "%s has lost its state, and starts its private parameters afresh. Set "
                "fsl-state in its node config to keep them through a restart",
                party,
            )
        for notice in self._untold.keys() & reply.content.keys():
            log.log(*self._untold.pop(notice))
        return calls.unpack(reply.content, Reply)
