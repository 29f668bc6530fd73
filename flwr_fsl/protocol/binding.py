"""What an envelope means, which its sender and its receiver must agree on.

Orders come from the coordinator in the clear, and each party gets its own. So both ends of an
envelope work out its meaning from their own order, and a sealed envelope opens only if the two
are the same. A coordinator that tells them different things gets silence.
"""

import hashlib
from functools import cached_property

import msgspec
import numpy as np

from flwr_fsl.protocol.batch import checksum
from flwr_fsl.protocol.messages import (
    Answer,
    Carry,
    Close,
    Cohort,
    Collect,
    Deal,
    EnvelopeKind,
    Help,
    Inspect,
    Install,
    Open,
    Phase,
    Read,
    Request,
    Route,
    Serve,
    Task,
)

_RETRIEVAL = EnvelopeKind.KEY, EnvelopeKind.CIPHER, EnvelopeKind.QUERY, EnvelopeKind.FETCHED
_SHARES = (
    EnvelopeKind.READ,
    EnvelopeKind.SHARE,
    EnvelopeKind.LOAD,
    EnvelopeKind.HELP,
    EnvelopeKind.REPAIRED,
    *_RETRIEVAL,
)
_BY_PLAN = (
    EnvelopeKind.FACTOR,
    EnvelopeKind.MULTIPLIER,
    EnvelopeKind.MASK,
    EnvelopeKind.PAD,
    EnvelopeKind.ROOT,
    EnvelopeKind.POINTS,
    *_RETRIEVAL,
)


def digest(value: object) -> bytes:
    encoded = msgspec.msgpack.encode(value, enc_hook=lambda blob: blob.data)
    return hashlib.sha256(encoded).digest()


class Binding:
    """The meanings of the envelopes that one task sends and receives."""

    def __init__(self, request: Request, task: Task) -> None:
        self._order, self._head, self._phase = task.order, request.head, task.tag.phase
        self._common = digest((request.setup, task.tag))

    def of(self, step: EnvelopeKind, sender: str, receiver: str) -> bytes | None:
        """None if this order has no use for such an envelope."""
        if (facts := self._facts(step, sender, receiver)) is None:
            return None
        # A union's own steps hold no share, so it may be finished after the commit that it
        # travelled with.
        head = None if self._phase is Phase.UNION and step not in _SHARES else self._head
        return digest((self._common, head, step, sender, receiver, facts))

    def _facts(self, step: EnvelopeKind, sender: str, receiver: str) -> object:
        match step, self._order:
            case step, _ if step in _BY_PLAN:
                return self._plan
            case EnvelopeKind.ANSWER, Answer(group=group):
                return self._plan, group
            case EnvelopeKind.ANSWER, Inspect() | Collect() | Close():
                return self._plan, self._groups.get(sender)
            case (
                EnvelopeKind.SUM | EnvelopeKind.CLOSING | EnvelopeKind.ROUTED | EnvelopeKind.SHARE,
                Route(_, group, cohort),
            ):
                return self._plan, cohort, group
            case EnvelopeKind.SUM | EnvelopeKind.CLOSING, Close():
                return self._plan, self._cohort, self._routers.get(receiver)
            case EnvelopeKind.ROUTED | EnvelopeKind.SHARE, Open():
                return self._plan, self._cohort, self._routers.get(sender)
            # The bodies of READ and HELP begin with a label of their rows and readers.
            case EnvelopeKind.READ, Serve(reading) | Read(reading):
                return reading.versions
            case EnvelopeKind.READ, Deal(plan) | Answer(plan) | Route(plan) if plan.reading:
                return plan.reading.versions
            case EnvelopeKind.HELP, Help(target, readings) if receiver in readings:
                return target, readings[receiver].versions
            case EnvelopeKind.HELP, Carry(target, reading):
                return target, reading.versions
            case EnvelopeKind.REPAIRED, Carry(_, reading):
                return reading.rows, reading.versions
            case EnvelopeKind.REPAIRED, Install(pieces, _, False) if sender in pieces:
                data = pieces[sender].versions.data
                return pieces[sender].rows, checksum(np.frombuffer(data, "<u4", len(data) // 4))
            case EnvelopeKind.LOAD, Install(pieces, completes, True):
                return pieces, completes
        return None

    @cached_property
    def _plan(self) -> bytes | None:
        plan = getattr(self._order, "plan", None)
        return plan and digest(plan)

    @cached_property
    def _cohort(self) -> Cohort:
        assert isinstance(self._order, Close | Open)
        return Cohort.of(self._order.groups)

    @cached_property
    def _groups(self) -> dict[str, int]:
        assert isinstance(self._order, Inspect | Collect | Close)
        return {client: index for index, group in enumerate(self._order.groups) for client in group}

    @cached_property
    def _routers(self) -> dict[str, int]:
        assert isinstance(self._order, Close | Open)
        return {router: group for group, router in self._order.routers.items()}
