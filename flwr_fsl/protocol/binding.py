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
    Feed,
    Help,
    Install,
    Open,
    Phase,
    Request,
    Route,
    Serve,
    Step,
    Task,
)

_RETRIEVAL = Step.KEY, Step.CIPHER, Step.QUERY, Step.FETCHED
_SHARES = Step.READ, Step.SHARE, Step.LOAD, Step.HELP, Step.REPAIRED, *_RETRIEVAL
_BY_PLAN = Step.FACTOR, Step.MULTIPLIER, Step.MASK, Step.PAD, Step.ROOT, Step.POINTS, *_RETRIEVAL


def digest(value: object) -> bytes:
    encoded = msgspec.msgpack.encode(value, enc_hook=lambda blob: blob.data)
    return hashlib.sha256(encoded).digest()


class Binding:
    """The meanings of the envelopes that one task sends and receives."""

    def __init__(self, request: Request, task: Task) -> None:
        self._order, self._head, self._phase = task.order, request.head, task.tag.phase
        self._common = digest((request.setup, task.tag))

    def of(self, step: Step, sender: str, receiver: str) -> bytes | None:
        """None if this order has no use for such an envelope."""
        if (facts := self._facts(step, sender, receiver)) is None:
            return None
        # A union's own steps hold no share, so it may be finished after the commit that it
        # travelled with.
        head = None if self._phase is Phase.UNION and step not in _SHARES else self._head
        return digest((self._common, head, step, sender, receiver, facts))

    def _facts(self, step: Step, sender: str, receiver: str) -> object:
        match step, self._order:
            case step, _ if step in _BY_PLAN:
                return self._plan
            case Step.ANSWER, Answer(group=group):
                return self._plan, group
            case Step.ANSWER, Collect() | Close():
                return self._plan, self._groups.get(sender)
            case Step.SUM | Step.CLOSING | Step.ROUTED | Step.SHARE, Route(_, group, cohort):
                return self._plan, cohort, group
            case Step.SUM | Step.CLOSING, Close():
                return self._plan, self._cohort, self._routers.get(receiver)
            case Step.ROUTED | Step.SHARE, Open():
                return self._plan, self._cohort, self._routers.get(sender)
            # The bodies of READ and HELP begin with a label of their rows and readers.
            case Step.READ, Serve(reading) | Feed(reading):
                return reading.versions
            case Step.READ, Deal(plan) | Answer(plan) | Route(plan) if plan.reading:
                return plan.reading.versions
            case Step.HELP, Help(target, readings) if receiver in readings:
                return target, readings[receiver].versions
            case Step.HELP, Carry(target, reading):
                return target, reading.versions
            case Step.REPAIRED, Carry(_, reading):
                return reading.rows, reading.versions
            case Step.REPAIRED, Install(pieces, _, False) if sender in pieces:
                data = pieces[sender].versions.data
                return pieces[sender].rows, checksum(np.frombuffer(data, "<u4", len(data) // 4))
            case Step.LOAD, Install(pieces, completes, True):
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
        assert isinstance(self._order, Collect | Close)
        return {client: index for index, group in enumerate(self._order.groups) for client in group}

    @cached_property
    def _routers(self) -> dict[str, int]:
        assert isinstance(self._order, Close | Open)
        return {router: group for group, router in self._order.routers.items()}
