"""Plays a history on the real roles, for one assignment of all variables.

The model has two rows. All clients train row 0, so a repair has to rebuild row 1. Each client
also reports a loss, which travels in the tally.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.audit.histories import CrashError, History
from flwr_fsl.audit.seeds import Seeds
from flwr_fsl.coding.field import MERSENNE_31, Field, Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import (
    Close,
    Envelope,
    EnvelopeKind,
    Phase,
    Plan,
    Route,
    Setup,
    database_address,
)
from flwr_fsl.protocol.roles.phases import vectors_of
from flwr_fsl.protocol.vectors import VectorFormat
from flwr_fsl.sandbox.network import Sandbox, ScriptedWorker

ROWS = 2
PUBLIC = "public"

Values: TypeAlias = NDArray[np.int64]
Holder: TypeAlias = str | bytes  # a party, or whoever has a seed
# (who knows them, count, whether they are inputs and so must stay small) → the next variables
Assignment: TypeAlias = Callable[[Holder, int, bool], Values]


def as_router(client: str) -> str:
    return f"{client} as a router"


@dataclass
class Observed:
    seeds: Seeds = field(default_factory=Seeds)
    views: defaultdict[str, list[Values]] = field(default_factory=lambda: defaultdict(list))
    bodies: defaultdict[str, list[bytes]] = field(default_factory=lambda: defaultdict(list))
    sums: list[list[str]] = field(default_factory=list)  # S, by round
    routers: set[str] = field(default_factory=set)
    plans: list[Plan] = field(default_factory=list)  # of the writes that were closed
    repairs: int = 0


class _Miscounting(ScriptedWorker):
    def declare(self, round: int) -> tuple[Rows, int | None]:
        return self.script[round][0], self.examples - 1


class _Variables(Source):
    def __init__(self, party: str, assign: Assignment, seeds: Seeds) -> None:
        self._party, self._assign, self._seeds = party, assign, seeds

    def fill(self, buffer: memoryview) -> None:
        buffer[:] = self._seeds.draw(self._party)

    def symbols(self, field: Field, count: int, *, nonzero: bool = False) -> Symbols:
        return (
            np.ones(count, field.dtype)
            if nonzero
            else _draw(self._assign, self._party, field, count)
        )


def _draw(assign: Assignment, holder: Holder, field: Field, count: int) -> Symbols:
    """The model's symbols are variables, and so is the tally's slot for the loss.

    All slots are treated alike. The union's randomness stays fixed.
    """
    if field.prime == MERSENNE_31:
        return assign(holder, count, False).astype(field.dtype)
    symbols = field.zeros(count)
    if field == tally.FIELD and count >= tally.LONG:
        symbols[tally.FIRST_VALUE] = assign(holder, 1, False)[0]
    return symbols


def client_names(setup: Setup, history: type[History]) -> list[str]:
    return [f"client-{number}" for number in range(history.size(setup.parameters))]


def workers_of(setup: Setup, kind: type[History], assign: Assignment) -> dict[str, ScriptedWorker]:
    """Asks for the inputs by round and client: the increments, and then the loss."""
    names, width = client_names(setup, kind), setup.segments[0].width
    # A multiple of every total by which a client divides, so that nothing is rounded.
    whole = len(names) * (len(names) + 1 if kind.miscounts else 1)
    scripts = defaultdict[str, dict[int, tuple[Rows, NDArray[np.floating]]]](dict)
    losses = defaultdict[str, dict[int, float]](dict)
    for round in range(1, kind.rounds + 1):
        for name in names:
            inputs = assign(name, width + 1, True)
            scripts[name][round] = np.zeros(1, np.uint32), inputs[None, :-1] * float(whole)
            losses[name][round] = inputs[-1] / tally.SCALE
    workers = {name: ScriptedWorker(scripts[name], losses=losses[name]) for name in names}
    if kind.miscounts:
        workers[names[-1]] = _Miscounting(scripts[names[-1]], 2, losses=losses[names[-1]])
    return workers


def play(setup: Setup, kind: type[History], assign: Assignment) -> Observed:
    """Variables are asked for in a fixed order: the model, the clients' inputs, all the rest."""
    observed, width = Observed(), setup.segments[0].width
    model = assign("model", ROWS * width, True).reshape(ROWS, width)

    def source(party: str) -> Source:
        return _Variables(as_router(party) if history.routing else party, assign, observed.seeds)

    sandbox = Sandbox(setup, workers_of(setup, kind, assign), source)
    history = kind(sandbox)
    coordinator, clients = sandbox.coordinator(history), history.clients

    def look_into_stores() -> None:
        coordinator.settle(clients)
        for database in range(setup.parameters.N):
            stored = sandbox.stored(database).ravel().astype(np.int64)
            observed.views[database_address(database)].append(stored)

    with observed.seeds.expanding(lambda seed, field, count: _draw(assign, seed, field, count)):
        sandbox.share(coordinator, model)
        look_into_stores()
        while len(observed.sums) < kind.rounds:
            with suppress(CrashError):
                observed.sums.append(coordinator.train(lambda *_: clients).clients)
                observed.repairs += coordinator.events.repairs
            coordinator = sandbox.coordinator(history)
            look_into_stores()
    _read_transcript(sandbox, observed)
    return observed


def _read_transcript(sandbox: Sandbox, observed: Observed) -> None:
    """An envelope counts as seen by its receivers even if the coordinator held it back."""
    for party, request, reply in sandbox.transcript:
        for task, outcome in zip(request.tasks, reply.outcomes, strict=True):
            # With the multipliers fixed, nothing in the union depends on a variable.
            if task.tag.phase is Phase.UNION:
                continue
            actor, vectors = party, None
            if isinstance(task.order, Route):
                actor = as_router(party)
                observed.routers.add(party)
            if isinstance(task.order, Close):
                observed.plans.append(task.order.plan)
            if plan := getattr(task.order, "plan", None):
                vectors = vectors_of(request.setup, task.tag.phase, plan)
            for envelope in task.inbox:
                _see(observed, [actor], envelope, vectors)
            for envelope in outcome.outbox:
                for_router = envelope.kind in (EnvelopeKind.SUM, EnvelopeKind.CLOSING)
                receivers = [as_router(r) if for_router else r for r in envelope.receivers]
                _see(observed, [actor, *receivers], envelope, vectors)
            if outcome.opened:
                observed.views[PUBLIC].append(_loss(outcome.opened.tally.data))


def _see(
    observed: Observed, parties: list[str], envelope: Envelope, vectors: VectorFormat | None
) -> None:
    """Whatever is not a symbol is the same in every run, and so does no harm among the words."""
    data, step = envelope.body.data, envelope.kind
    if step is EnvelopeKind.ROUTED:
        parts = [_loss(data)]
    elif (
        vectors
        and step not in (EnvelopeKind.READ, EnvelopeKind.SHARE)
        and not len(data) % vectors.vector_bytes
    ):
        chunks = (
            data[i : i + vectors.vector_bytes] for i in range(0, len(data), vectors.vector_bytes)
        )
        parts = [p for v in chunks for p in (_loss(v), _words(v[vectors.tally_bytes :]))]
    else:
        parts = [_words(data)]
        for party in parties:
            observed.bodies[party].append(data)
    for party in parties:
        observed.views[party] += parts


def _words(data: bytes) -> Values:
    return np.frombuffer(data, "<u4").astype(np.int64)


def _loss(data: bytes) -> Values:
    """A tally's sums have small coefficients, so its slot reads the same in the model's field."""
    symbol, half = np.frombuffer(data, "<i8", 1, 8 * tally.FIRST_VALUE), tally.FIELD.prime // 2
    return np.asarray(((symbol + half) % tally.FIELD.prime - half) % MERSENNE_31)
