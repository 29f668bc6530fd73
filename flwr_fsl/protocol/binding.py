"""What an envelope means, which its sender and its receiver must agree on.

Orders come from the coordinator in the clear, and each party gets its own. So both ends of an
envelope work out its meaning from their own order, and a sealed envelope opens only if the two
are the same. A coordinator that tells them different things gets silence.
"""

import hashlib
from functools import cached_property

import msgspec
import numpy as np

from flwr_fsl.protocol.batch import VERSION_DTYPE, checksum
from flwr_fsl.protocol.messages import (
    Answer,
    Carry,
    Close,
    Cohort,
    Collect,
    Deal,
    EnvelopeKind,
    Extend,
    Fetch,
    Help,
    Inspect,
    Install,
    Open,
    Phase,
    Piece,
    Read,
    Request,
    Route,
    Serve,
    Task,
)

_RETRIEVAL = (EnvelopeKind.KEY, EnvelopeKind.CIPHER, EnvelopeKind.QUERY, EnvelopeKind.FETCHED)
# These kinds have to do with the model's shares, and so with one state of the model.
_SHARES = (
    EnvelopeKind.READ,
    EnvelopeKind.SHARE,
    EnvelopeKind.LOAD,
    EnvelopeKind.HELP,
    EnvelopeKind.REPAIRED,
    *_RETRIEVAL,
)
# The plan alone says what these kinds mean.
_BY_PLAN = (
    EnvelopeKind.FACTOR,
    EnvelopeKind.MULTIPLIER,
    EnvelopeKind.MASK,
    EnvelopeKind.PAD,
    EnvelopeKind.ROOT,
    EnvelopeKind.POINTS,
    EnvelopeKind.SEEDS,
    EnvelopeKind.SUBSETS,
    EnvelopeKind.PARTS,
    *_RETRIEVAL,
)
_TO_ROUTER = (EnvelopeKind.SUM, EnvelopeKind.CLOSING)
_FROM_ROUTER = (EnvelopeKind.ROUTED, EnvelopeKind.SHARE)


def digest(value: object) -> bytes:
    """The SHA-256 of a message, or of any value that is made of messages' parts."""
    encoded = msgspec.msgpack.encode(value, enc_hook=lambda blob: blob.data)
    return hashlib.sha256(encoded).digest()


class Binding:
    """The meanings of the envelopes that one task sends and receives."""

    def __init__(self, request: Request, task: Task) -> None:
        self._order = task.order
        self._head = request.head
        self._phase = task.tag.phase
        self._attempt = digest((request.setup, task.tag))
        self._setup = request.setup
        self._tag = task.tag

    def of(self, kind: EnvelopeKind, sender: str, receiver: str) -> bytes | None:
        """A digest of one envelope's meaning, or None if this order has no use for it."""
        if kind is EnvelopeKind.QUERY and self._early_query:
            return digest((self._early_query, kind, sender, receiver))
        facts = self._facts(kind, sender, receiver)
        if facts is None:
            return None
        # A union travels with the write before it, and may be finished after that is committed.
        # So its envelopes are not bound to the last commit, unless they could hold a share.
        outlasts_commit = self._phase is Phase.UNION and kind not in _SHARES
        head = None if outlasts_commit else self._head
        return digest((self._attempt, head, kind, sender, receiver, facts))

    def _facts(self, kind: EnvelopeKind, sender: str, receiver: str) -> object:
        """What the two ends of this kind of envelope must have been told alike."""
        if kind in _BY_PLAN:
            return self._plan
        if kind is EnvelopeKind.ANSWER:
            return self._facts_of_answer(sender)
        if kind in _TO_ROUTER or kind in _FROM_ROUTER:
            return self._facts_of_routing(kind, sender, receiver)
        if kind is EnvelopeKind.READ:
            return self._facts_of_read()
        return self._facts_of_upkeep(kind, sender, receiver)

    def _facts_of_answer(self, client: str) -> object:
        """An answer counts for one group under one plan."""
        match self._order:
            case Answer(group=group):
                return self._plan, group
            case Inspect() | Collect() | Close():
                return self._plan, self._group_of_client.get(client)
        return None

    def _facts_of_routing(self, kind: EnvelopeKind, sender: str, receiver: str) -> object:
        """What a router gets and sends is for one group of one set of clients."""
        match self._order:
            case Route(group=group, cohort=cohort):
                return self._plan, cohort, group
            case Close() if kind in _TO_ROUTER:
                return self._plan, self._cohort, self._group_of_router.get(receiver)
            case Open() if kind in _FROM_ROUTER:
                return self._plan, self._cohort, self._group_of_router.get(sender)
        return None

    def _facts_of_read(self) -> object:
        """Only the versions are bound, since the body begins with a label of rows and readers."""
        match self._order:
            case Serve(reading) | Read(reading):
                return reading.versions
            case Deal(plan) | Answer(plan) | Route(plan) if plan.reading:
                return plan.reading.versions
        return None

    def _facts_of_upkeep(self, kind: EnvelopeKind, sender: str, receiver: str) -> object:
        """A repair is for one database and one version of each row. HELP has a label as well."""
        match kind, self._order:
            case EnvelopeKind.HELP, Help(target, readings) if receiver in readings:
                return target, readings[receiver].versions
            case EnvelopeKind.HELP, Carry(target, reading):
                return target, reading.versions
            case EnvelopeKind.REPAIRED, Carry(reading=reading):
                return reading.rows, reading.versions
            case EnvelopeKind.REPAIRED, Install(pieces, initial=False) if sender in pieces:
                return pieces[sender].rows, _checksum_of(pieces[sender])
            case EnvelopeKind.LOAD, Install(pieces, completes, initial=True):
                return pieces, completes
            case EnvelopeKind.LOAD, Extend(stage=stage, rows=rows):
                return stage, rows
        return None

    @cached_property
    def _early_query(self) -> bytes | None:
        """What an early query means, or None if the order has none.

        It is sent in a round's union and is read in a later sum, so it is bound to the round and
        not to an attempt. The client itself checks that the replies are to its newest query.
        """
        if not isinstance(self._order, Answer | Fetch) or not self._order.plan.early_queries:
            return None
        plan = self._order.plan
        round = (self._tag.session, self._tag.round, plan.round)
        return digest(("early query", self._setup, round, plan.dealers, plan.bounds))

    @cached_property
    def _plan(self) -> bytes | None:
        """The digest of the order's plan, if it has one."""
        plan = getattr(self._order, "plan", None)
        return None if plan is None else digest(plan)

    @cached_property
    def _cohort(self) -> Cohort:
        assert isinstance(self._order, Close | Open)
        return Cohort.of(self._order.groups)

    @cached_property
    def _group_of_client(self) -> dict[str, int]:
        assert isinstance(self._order, Inspect | Collect | Close)
        groups: dict[str, int] = {}
        for group, clients in enumerate(self._order.groups):
            groups |= dict.fromkeys(clients, group)
        return groups

    @cached_property
    def _group_of_router(self) -> dict[str, int]:
        assert isinstance(self._order, Close | Open)
        return {router: group for group, router in self._order.routers.items()}


def _checksum_of(piece: Piece) -> int:
    """Of a piece's versions. Stray bytes at their end are left for the database to refuse."""
    data = piece.versions.data
    count = len(data) // VERSION_DTYPE.itemsize
    return checksum(np.frombuffer(data, VERSION_DTYPE, count))
