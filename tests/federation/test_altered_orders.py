"""A coordinator that alters, replays and misdirects orders to honest nodes on sealed channels."""

import random
from collections import defaultdict

import msgspec
import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec.structs import replace

from experiments.oracle import Witness, WrongError
from flwr_fsl import RunStoppedError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import CLIENT, Channel, Sealed, address_of
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.batch import pack_rows, pack_versions
from flwr_fsl.protocol.binding import Binding
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import (
    COORDINATOR,
    Answer,
    Carry,
    Close,
    Cohort,
    EnvelopeKind,
    Help,
    Install,
    Open,
    Phase,
    Piece,
    Request,
    Route,
    Segment,
    Setup,
    Task,
    WeightTotals,
    database_address,
    database_index,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker
from tests.rig import is_write

ROWS = np.arange(4, dtype=np.uint32)
FOR_DATABASES = {
    EnvelopeKind.FACTOR,
    EnvelopeKind.MASK,
    EnvelopeKind.ANSWER,
    EnvelopeKind.PAD,
    EnvelopeKind.ROUTED,
    EnvelopeKind.SHARE,
    EnvelopeKind.LOAD,
}
FOR_DATABASES |= {EnvelopeKind.CIPHER, EnvelopeKind.QUERY, EnvelopeKind.ROOT, EnvelopeKind.POINTS}


class Federated:
    """A trained model on sealed nodes. It notes whatever a database opens that it should not."""

    def __init__(self, A=0, bounds=()):
        self.parameters = Parameters.resolve(A=A, D=2, N=6 if A else 4)
        self.setup = Setup("model", self.parameters, (Segment(len(ROWS), 2),))
        databases = [X25519PrivateKey.generate() for _ in range(self.parameters.N)]
        clients = {
            address_of(CLIENT, k): k for k in (X25519PrivateKey.generate() for _ in range(5))
        }
        self.clients, own = list(clients), X25519PrivateKey.generate()
        federation = Federation(
            keys.public_text(X25519PrivateKey.generate()),
            tuple(map(keys.public_text, databases)),
            self.parameters,
            tuple(map(keys.public_text, clients.values())),
        )
        every = clients | {database_address(i): key for i, key in enumerate(databases)}
        self._channels = {name: Channel(name, key, federation, 7) for name, key in every.items()}
        self.sender = address_of(COORDINATOR, own)
        self._own = Channel(self.sender, own, federation, 7)
        rng = np.random.default_rng(0)
        self.workers = {
            name: ScriptedWorker(
                {r: (ROWS[:3], rng.integers(-9999, 9999, (3, 2))) for r in range(1, 5)}, 1 + number
            )
            for number, name in enumerate(clients)
        }
        self.sandbox, self.gained, self._helped = Sandbox(self.setup, self.workers), [], {}
        self.sandbox.wrap = lambda name, role: Sealed(Watched(self, role), self._channels[name])
        self.sandbox.bounds = bounds
        self.initial = rng.integers(10**6, 10**7, (len(ROWS), 2))
        self.alter = lambda requests: requests
        self.witness = Witness(self, self.workers)
        self.coordinator = self.sandbox.coordinator(self.witness)
        self.sandbox.share(self.coordinator, self.initial, self.sender)
        self.train()
        self.coordinator.settle(self.clients)

    def exchange(self, requests):
        requests = self.alter({party: self._seal_initial(r) for party, r in requests.items()})
        return Exchange({p: self.sandbox.deliver(p, request) for p, request in requests.items()})

    def pause(self, seconds):
        pass

    def train(self):
        return self.coordinator.train(lambda *_: self.clients)

    def watch(self, role, request):
        for task in request.tasks:
            if isinstance(task.order, Help):
                self._helped.setdefault(task.tag, set()).add(task.order.target)
            for envelope in task.inbox if hasattr(role, "index") else ():
                own = role.index in self._helped.get(task.tag, ())
                if not (
                    envelope.kind in FOR_DATABASES
                    or (envelope.kind is EnvelopeKind.REPAIRED and own)
                ):
                    self.gained.append((role.index, envelope.kind))

    def is_intact(self):
        """Whether an honest coordinator finds just the rounds that were committed."""
        self.sandbox.wrap = lambda _, role: role
        later, entries = self.sandbox.coordinator(), self.sandbox.journal.entries
        try:
            expected = self.witness.model(self.initial, entries, self.parameters)
        except WrongError:
            return False
        later.settle(self.clients, scan=True)
        return all(np.array_equal(self.sandbox.model(later), expected) for _ in range(3))

    def _seal_initial(self, request):
        (task, *_) = request.tasks
        if not (isinstance(task.order, Install) and task.order.initial):
            return request
        inbox = tuple(self._own.seal(e, self._own.meaning(request, task)) for e in task.inbox)
        return replace(request, tasks=(replace(task, inbox=inbox),))


class Watched:
    def __init__(self, site, role):
        self._site, self._role = site, role

    def handle(self, request):
        self._site.watch(self._role, request)
        return self._role.handle(request)


def fields(value, path=()):
    """Every field at any depth of a request's head, tag and order, with its path."""
    if isinstance(value, msgspec.Struct):
        for name in value.__struct_fields__:
            yield (*path, name), getattr(value, name)
            yield from fields(getattr(value, name), (*path, name))


def with_field(value, path, new):
    if not isinstance(value, msgspec.Struct) or not hasattr(value, path[0]):
        return value
    inner = with_field(getattr(value, path[0]), path[1:], new) if path[1:] else new
    return replace(value, **{path[0]: inner})


class Meddler:
    """Changes one field for one party or for all, and slips in old and misdirected requests."""

    def __init__(self, site, seed):
        self._site, self._rng, self.changes = site, random.Random(seed), 0

    def __call__(self, requests):
        rng, past = self._rng, self._site.sandbox.transcript
        for party, request, _ in rng.sample(past, 2):
            alike = [
                p
                for p, *_ in past
                if (database_index(p) is None) == (database_index(party) is None)
            ]
            self._deliver(rng.choice([party, party, rng.choice(alike)]), request)
        if rng.random() < 0.6 or not requests:
            return requests
        party = rng.choice(list(requests))
        path, value = rng.choice(list(fields(requests[party].tasks[0].order, ("order",))))
        if rng.random() < 0.5:
            path, value = rng.choice(
                [f for f in fields(requests[party].tasks[0]) if len(f[0]) == 2]
            )
        new, victims = self._other(path, value), rng.choice([[party], list(requests)])
        self.changes += 1
        return requests | {v: self._changed(requests[v], path, new) for v in victims}

    def _other(self, path, value):
        if isinstance(value, bool):
            return not value
        if isinstance(value, int) and value < 1000:
            return (value + self._rng.choice([1, 2])) % max(3, value + 2)
        if isinstance(value, tuple | dict) and len(value) > 1 and self._rng.random() < 0.5:
            return value[1:] if isinstance(value, tuple) else dict(list(value.items())[1:])
        tasks = (request.tasks[0] for _, request, _ in self._site.sandbox.transcript[-60:])
        seen = [v for task in tasks for p, v in fields(task) if p == path and v != value]
        return self._rng.choice(seen or [value])

    @staticmethod
    def _changed(request, path, new):
        changed = replace(request, tasks=(with_field(request.tasks[0], path, new),))
        try:
            return wire.decode(wire.encode(changed), Request)
        except (wire.MalformedError, AttributeError):
            return request

    def _deliver(self, party, request):
        """With all the mail of that attempt that there is for this party."""
        mail, (task,) = Mail(), request.tasks
        for sender, earlier, reply in self._site.sandbox.transcript:
            if earlier.tasks[0].tag == task.tag and reply.outcomes:
                mail.collect({sender: reply.outcomes[0]})
        inbox = mail.to(party, *EnvelopeKind) or task.inbox
        self._site.sandbox.deliver(party, replace(request, tasks=(replace(task, inbox=inbox),)))


def meddled_with(seed):
    """Whether a database gained anything, and whether the model is intact."""
    site = Federated(A=int(seed % 4 == 3), bounds=(3,) * (seed >= 10))
    site.alter = meddler = Meddler(site, seed)
    for _ in range(2):
        try:
            site.coordinator.settle(site.clients)
            if all(
                store.status().whole == site.coordinator.roster.head
                for store in site.sandbox.stores
            ):
                site.sandbox.destroy(seed % 3)
            site.coordinator.settle(site.clients)
            site.train()
        except RunStoppedError:
            site.coordinator = site.sandbox.coordinator(site.witness)
    assert meddler.changes
    return bool(site.gained), site.is_intact()


@pytest.mark.parametrize("seed", range(16))
def test_no_database_gains_anything_and_the_model_is_not_replaced(seed):
    assert meddled_with(seed) == (False, True)


def unbind(monkeypatch):
    """Envelopes are bound to their attempt, and to nothing of their order."""
    monkeypatch.setattr(Binding, "_facts", lambda *_: ())


def test_the_same_meddling_does_harm_where_envelopes_do_not_bind_their_order(monkeypatch):
    unbind(monkeypatch)

    def harms(seed):
        try:
            return meddled_with(seed) != (False, True)
        except RunStoppedError:  # The model cannot even be read.
            return True

    assert any(map(harms, range(12)))


@pytest.mark.parametrize("A", [0, 1])
@pytest.mark.parametrize("bound", [True, False])
def test_another_databases_shares_cannot_be_carried_to_this_one(bound, A, monkeypatch):
    if not bound:
        unbind(monkeypatch)
    site, mail = Federated(A), Mail()
    scheduler, carrier = site.coordinator.scheduler, site.clients[0]
    tag, reading = scheduler.tag(1, Phase.STORAGE), scheduler.roster.reading(ROWS, 0, [0])

    def ask(party, order, step=EnvelopeKind.HELP):
        request = Request(
            site.setup, scheduler.roster.head, (Task(tag, order, mail.to(party, step)),)
        )
        mail.collect({party: site.sandbox.deliver(party, request).outcomes[0]})

    for helper in reading.asked:
        ask(database_address(helper), Help(1, {carrier: reading}))
    ask(carrier, Carry(0, reading))
    piece = Piece(pack_rows(ROWS), pack_versions(site.sandbox.journal.versions))
    ask("database-0", Install({carrier: piece}, None), EnvelopeKind.REPAIRED)
    assert np.array_equal(site.sandbox.stored(0), site.sandbox.stored(1)) == (not bound)


def spoil_one_weight(order):
    if isinstance(order, Answer) and order.group == 0:
        return replace(order, plan=replace(order.plan, weights=WeightTotals(10**9)))
    return order


def no_first_router(order):
    """Nobody adds the current rows, so the increments would take the model's place."""
    if isinstance(order, Route) and order.first:
        return replace(order, cohort=Cohort(order.cohort.digest, (9, *order.cohort.groups)))
    return order


def open_without_a_client(order):
    if isinstance(order, Open):
        return replace(order, groups=(order.groups[0][1:], *order.groups[1:]))
    return order


def close_otherwise(order):
    if isinstance(order, Close):
        return replace(order, groups=(order.groups[0][1:], *order.groups[1:]))
    return order


@pytest.mark.parametrize("bound", [True, False])
@pytest.mark.parametrize(
    "change", [spoil_one_weight, no_first_router, open_without_a_client, close_otherwise]
)
def test_parties_that_are_told_different_things_write_nothing(change, bound, monkeypatch):
    if not bound:
        unbind(monkeypatch)
    site, left = Federated(), defaultdict(lambda: 1)

    def alter(requests):
        changed = {
            party: replace(r, tasks=(replace(r.tasks[0], order=change(r.tasks[0].order)),))
            for party, r in requests.items()
            if is_write(r, object)
        }
        left[change] -= (differs := any(requests[p] != r for p, r in changed.items()))
        return requests | changed if differs and left[change] >= 0 else requests

    site.alter = alter
    site.train()
    assert left[change] <= 0 and site.is_intact() == bound


def test_an_old_repair_or_write_cannot_take_a_database_back():
    site = Federated()
    site.sandbox.destroy(0)
    held = []

    def hold_the_repair(requests):
        if not held and any(isinstance(r.tasks[0].order, Install) for r in requests.values()):
            held.append(requests.pop("database-0"))
        return requests

    site.alter = hold_the_repair
    site.coordinator.settle(site.clients)
    site.coordinator = site.sandbox.coordinator(site.witness)
    site.coordinator.settle(site.clients)
    site.train()
    site.coordinator.settle(site.clients)
    opening = next(
        r for p, r, _ in site.sandbox.transcript if p == "database-0" and is_write(r, Open)
    )
    status = site.sandbox.stores[0].status()
    for request, cause in (held[0], "will not go back"), (opening, "already applied"):
        assert cause in site.sandbox.deliver("database-0", request).outcomes[0].problem.text
    assert site.sandbox.stores[0].status() == status and site.is_intact()


def test_old_shares_do_not_pass_for_new_ones_under_a_unions_tag():
    site, mail = Federated(), Mail()
    scheduler, carrier, old = (
        site.coordinator.scheduler,
        site.clients[0],
        site.coordinator.roster.head,
    )
    tag, reading = scheduler.tag(1, Phase.UNION), scheduler.roster.reading(ROWS, 0, [0])
    piece = Piece(pack_rows(ROWS), pack_versions(site.sandbox.journal.versions))
    tag = replace(tag, session="another")

    def ask(party, order, head, step=EnvelopeKind.HELP):
        request = Request(site.setup, head, (Task(tag, order, mail.to(party, step)),))
        (outcome,) = site.sandbox.deliver(party, request).outcomes
        mail.collect({party: outcome})
        return outcome.problem

    assert not any(
        ask(database_address(d), Help(0, {carrier: reading}), old) for d in reading.asked
    )
    assert not ask(carrier, Carry(0, reading), old)
    new = site.train().commit
    assert ask("database-0", Install({carrier: piece}, new), new, EnvelopeKind.REPAIRED)
