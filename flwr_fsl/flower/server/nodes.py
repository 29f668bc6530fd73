"""Sends calls to parties that are SuperNodes, and reads their replies."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from flwr_fsl.flower import calls
from flwr_fsl.flower.node_log import with_node_id
from flwr_fsl.flower.server.directory import NodeDirectory
from flwr_fsl.flower.server.exchange import GridExchange, cause_of
from flwr_fsl.flower.server.greeter import GreetingRules
from flwr_fsl.flower.server.instructions import Instructions
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import Problem, ProblemKind, Reply, Request
from flwr_fsl.protocol.wire import MalformedError

log = logging.getLogger("flwr.fsl")

# If a reply has one of these records, its text is logged at its level, once in a run.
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
    calls.UNUSED_RECORD: (
        logging.WARNING,
        "Clients have an earlier run's state in their state folders, but this is another run, so "
        "any private arrays start afresh. The earlier files stay. To go on from them, resume "
        "that run",
    ),
}


class Nodes:
    """Exchanges requests and replies with the parties that are nodes, by their addresses."""

    def __init__(
        self,
        grid: Grid,
        timeout: float,
        instructions: Instructions,
        federation: Path | None,
        progress: Progress,
        rules: GreetingRules,
    ) -> None:
        self.run_id = grid.run.run_id
        self.instructions = instructions
        self.timeout = timeout
        self._unlogged_notices = dict(_NOTICES)
        self._exchange = GridExchange(grid, timeout)
        self.directory = NodeDirectory(
            grid, self._exchange, instructions, federation, progress, rules
        )

    def exchange(
        self,
        requests: Mapping[str, Request],
        pack: Callable[[str, Request], tuple[RecordDict, str]],
    ) -> Exchange:
        """Send each connected party its request. `pack` gives the message's content and type."""
        nodes = self.directory.nodes
        parties = {nodes[party]: party for party in requests if party in nodes}

        messages = []
        for node, party in parties.items():
            content, message_type = pack(party, requests[party])
            messages.append(Message(content, node, message_type))

        result = Exchange()
        for node, reply in self._exchange.exchange(messages).items():
            party = parties[node]
            try:
                result.replies[party] = with_node_id(self._read(party, node, reply), node)
            except MalformedError:
                result.garbled.append(party)
        return result

    def take_late(self) -> list[str]:
        """The parties whose replies to earlier exchanges have come since this was last called."""
        late = self._exchange.take_late()
        if not late:
            return []
        return [party for party, node in self.directory.nodes.items() if node in late]

    def _read(self, party: str, node: int, reply: Message) -> Reply:
        if not reply.has_error():
            self._heed_notices(party, reply.content)
            return calls.unpack(reply.content, Reply)

        if reply.error.code == calls.RESTARTED:
            log.warning("%s has restarted, and rejoins as a new client", party)
            self.directory.forget(node)
        return Reply(problem=Problem(ProblemKind.FAILED, _error_text(reply)))

    def _heed_notices(self, party: str, content: RecordDict) -> None:
        """Tell the user what a client says about its private arrays."""
        if calls.AFRESH_RECORD in content:
            # A client that is not listed as trained is sent the initial private arrays again.
            last_trained = self.instructions.trained.pop(party, 0)
            if last_trained:
                log.warning(
                    "%s has lost its state, and starts its private parameters afresh. Set "
                    "fsl-state in its node config to keep them through a restart",
                    party,
                )
        for notice in self._unlogged_notices.keys() & content.keys():
            level, text = self._unlogged_notices.pop(notice)
            log.log(level, text)


def _error_text(reply: Message) -> str:
    """The mod's own refusal is quoted whole, and any other error only by its end."""
    if reply.error.code == calls.REFUSED:
        reason = reply.error.reason or ""
        return reason.rstrip(".")
    return cause_of(reply)
