"""The protocol's `Network` over a Flower Grid."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType
from flwr.serverapp import Grid
from msgspec.structs import replace

from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import REFUSED, RESTARTED, Call, Handling, Terms
from flwr_fsl.flower.courier import Courier
from flwr_fsl.flower.directory import Directory
from flwr_fsl.flower.embedded import Embedded
from flwr_fsl.flower.federation import Federation
from flwr_fsl.flower.sealing import Channel, address_of
from flwr_fsl.protocol.messages import (
    COORDINATOR,
    Answer,
    Feed,
    Install,
    Phase,
    Problem,
    Reply,
    Request,
    Trouble,
    database_index,
)
from flwr_fsl.protocol.switchboard import Exchange
from flwr_fsl.protocol.wire import MalformedError

log = logging.getLogger("flwr.fsl")


@dataclass
class Briefing:
    """What goes to the nodes beside the protocol's requests."""

    terms: Terms
    handling: Handling
    train_config: ConfigRecord
    evaluate_config: ConfigRecord
    private: ArrayRecord  # the initial values of the private parameters
    trained: dict[str, int]  # the last committed round of each client
    resumed: int  # the last round that was committed before this session


class FlowerNetwork:
    """Reaches clients through the Grid, and databases either there or in this process."""

    def __init__(
        self,
        grid: Grid,
        timeout: float,
        briefing: Briefing,
        embedded: Embedded,
        federation: Path | None,
    ) -> None:
        self._grid, self.briefing = grid, briefing
        self._embedded, self._federation = embedded, federation
        self._courier = Courier(grid, timeout)
        self.directory = Directory(grid, self._courier, briefing.terms, federation)
        # The coordinator seals one thing, the initial model, under a key that it then forgets.
        self._key = X25519PrivateKey.generate()
        self.address = address_of(COORDINATOR, self._key)

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        nodes, result = self.directory.nodes, Exchange()
        parties = {nodes[party]: party for party in requests if party in nodes}
        messages = [self._message(party, node, requests[party]) for node, party in parties.items()]
        for node, reply in self._courier.exchange(messages).items():
            if reply.has_error():
                if reply.error.code == RESTARTED:
                    log.warning("%s has restarted, and rejoins as a new client", parties[node])
                    self.directory.forget(node)
                reason = reply.error.reason or ""
                text = reason.rstrip(".") if reply.error.code == REFUSED else reason.strip()[-200:]
                result.replies[parties[node]] = Reply(problem=Problem(Trouble.FAILED, text))
                continue
            if calls.AFRESH_RECORD in reply.content and self.briefing.trained.pop(parties[node], 0):
                log.warning(
                    "%s has lost its state, and starts its private parameters afresh. Set "
                    "fsl-state in its node config to keep them through a restart",
                    parties[node],
                )
            try:
                result.replies[parties[node]] = calls.unpack(reply.content, Reply)
            except MalformedError:
                result.garbled.append(parties[node])
        result.replies |= self._embedded.handle(requests)
        result.late = [party for party, node in nodes.items() if node in self._courier.late]
        self._courier.late.clear()
        return result

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)
        self.directory.refresh()

    def _message(self, party: str, node: int, request: Request) -> Message:
        briefing = self.briefing
        if database_index(party) is not None:
            content = calls.pack(Call(briefing.terms, self._seal_initial(request)))
            content[calls.CONFIG_RECORD] = briefing.train_config
            return Message(content, node, MessageType.TRAIN)

        trained = briefing.trained.get(party, 0)
        call = Call(
            briefing.terms,
            request,
            briefing.handling,
            trained=trained,
            resumed=briefing.resumed,
            address=party,
        )
        content = calls.pack(call)
        phases = {t.tag.phase for t in request.tasks if isinstance(t.order, Answer | Feed)}
        evaluating = Phase.EVALUATE in phases
        if phases:
            config = briefing.evaluate_config if evaluating else briefing.train_config
            content[calls.CONFIG_RECORD] = config
        if phases - {Phase.UNION} and briefing.private and not trained:
            content[calls.PRIVATE_RECORD] = briefing.private
        return Message(content, node, MessageType.EVALUATE if evaluating else MessageType.TRAIN)

    def _seal_initial(self, request: Request) -> Request:
        task = request.tasks[0]
        if not (self._federation and isinstance(task.order, Install) and task.order.initial):
            return request
        federation = Federation.load(self._federation)
        channel = Channel(self.address, self._key, federation, self._grid.run.run_id)
        meaning = channel.meaning(request, task)
        inbox = tuple(channel.seal(envelope, meaning) for envelope in task.inbox)
        return replace(request, tasks=(replace(task, inbox=inbox),))
