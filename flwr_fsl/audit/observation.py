"""What each party has seen in one run, read from the sandbox's transcript."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from flwr_fsl.audit.seeds import Seeds
from flwr_fsl.audit.variables import Values
from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.messages import (
    Close,
    Envelope,
    EnvelopeKind,
    Outcome,
    Phase,
    Plan,
    Route,
    Setup,
    Task,
)
from flwr_fsl.protocol.roles.phases import summand_of
from flwr_fsl.protocol.transfers.kinds import Summand
from flwr_fsl.protocol.vectors import VectorFormat
from flwr_fsl.sandbox.network import Sandbox

# This party stands for the coordinator. It sees what is opened, and is part of every coalition.
PUBLIC = "public"

_FOR_ROUTERS = (EnvelopeKind.SUM, EnvelopeKind.CLOSING)
# These may have the length of a vector, but have no tally.
_NO_VECTORS = (EnvelopeKind.READ, EnvelopeKind.SHARE, EnvelopeKind.SEEDS, EnvelopeKind.PARTS)
# These hold the subsets of own rows, which are the same in every run, and the read's ciphertexts.
_NOT_MEASURED = (
    EnvelopeKind.KEY,
    EnvelopeKind.CIPHER,
    EnvelopeKind.QUERY,
    EnvelopeKind.FETCHED,
    EnvelopeKind.SUBSETS,
)
_LOSS_OFFSET = tally.FIRST_VALUE * tally.FIELD.dtype.itemsize


def as_router(client: str) -> str:
    """The party that sees only what this client sees while it routes."""
    return f"{client} as a router"


@dataclass
class Observed:
    """One run of a history."""

    seeds: Seeds = field(default_factory=Seeds)
    # By party, all that it has sent, received and stored, as words.
    views: defaultdict[str, list[Values]] = field(default_factory=lambda: defaultdict(list))
    # By party, the bodies of its envelopes that may hold seeds.
    bodies: defaultdict[str, list[bytes]] = field(default_factory=lambda: defaultdict(list))
    sums: list[list[str]] = field(default_factory=list)  # by round, the clients that it covers
    routers: set[str] = field(default_factory=set)
    plans: list[Plan] = field(default_factory=list)  # of the writes that were closed
    repairs: int = 0

    def joined_views(self) -> dict[str, Values]:
        """By party, its whole view as one vector."""
        return {party: np.concatenate(parts) for party, parts in self.views.items()}

    def read_transcript(self, sandbox: Sandbox) -> None:
        for party, request, reply in sandbox.transcript:
            for task, outcome in zip(request.tasks, reply.outcomes, strict=True):
                # With the multipliers fixed, nothing in the union depends on a variable.
                if task.tag.phase is not Phase.UNION:
                    self._read_task(party, request.setup, task, outcome)

    def _read_task(self, party: str, setup: Setup, task: Task, outcome: Outcome) -> None:
        if isinstance(task.order, Route):
            self.routers.add(party)
            party = as_router(party)
        if isinstance(task.order, Close):
            self.plans.append(task.order.plan)
        # Only the orders of a masked sum have a plan, and so vectors.
        plan = getattr(task.order, "plan", None)
        summand = summand_of(setup, task.tag.phase, plan) if plan else None

        for envelope in task.inbox:
            self._show([party], envelope, summand)
        # An envelope counts as seen by its receivers even if the coordinator held it back.
        for envelope in outcome.outbox:
            receivers = list(envelope.receivers)
            if envelope.kind in _FOR_ROUTERS:
                receivers = [as_router(receiver) for receiver in receivers]
            self._show([party, *receivers], envelope, summand)
        if outcome.opened:
            self.views[PUBLIC].append(_loss(outcome.opened.tally.data))

    def _show(self, parties: list[str], envelope: Envelope, summand: Summand | None) -> None:
        """Add an envelope to these parties' views."""
        if envelope.kind in _NOT_MEASURED:
            return
        body = envelope.body.data
        vectors = None
        if summand:
            vectors = summand.routed if envelope.kind is EnvelopeKind.CLOSING else summand.vectors
        if envelope.kind is EnvelopeKind.ROUTED:
            parts = [_loss(body)]  # In a write, it holds only the tally.
        elif vectors and _holds_vectors(envelope, vectors):
            parts = _parts_of_vectors(body, vectors)
        else:
            # Labels and seeds are the same in every run, so they do no harm among the symbols.
            parts = [_words(body)]
            for party in parties:
                self.bodies[party].append(body)
        for party in parties:
            self.views[party] += parts


def _holds_vectors(envelope: Envelope, vectors: VectorFormat) -> bool:
    return envelope.kind not in _NO_VECTORS and len(envelope.body.data) % vectors.vector_bytes == 0


def _parts_of_vectors(body: bytes, vectors: VectorFormat) -> list[Values]:
    """For each vector in the body, its tally's loss and then its other symbols."""
    parts = []
    for start in range(0, len(body), vectors.vector_bytes):
        vector = body[start : start + vectors.vector_bytes]
        parts.append(_loss(vector))
        parts.append(_words(vector[vectors.tally_bytes :]))
    return parts


def _words(data: bytes) -> Values:
    return np.frombuffer(data, "<u4").astype(np.int64)


def _loss(tally_data: bytes) -> Values:
    """A tally's slot for the loss, as one symbol of the model's field.

    The tally has a larger field. But its sums have small coefficients and never wrap around there,
    so the slot's signed value is the same sum in any field.
    """
    symbol = np.frombuffer(tally_data, "<i8", count=1, offset=_LOSS_OFFSET)
    half = tally.FIELD.prime // 2
    signed = (symbol + half) % tally.FIELD.prime - half
    return np.asarray(signed % MERSENNE_31)
