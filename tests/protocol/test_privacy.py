"""Differential privacy in the roles: the noise, the bound on an answer, and the budget."""

import math
from collections import Counter, defaultdict
from contextlib import suppress

import dp_accounting
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from experiments.canary import empirical_epsilon
from flwr_fsl.coding.field import Field
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import Keystream
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.config.fault_settings import Faults
from flwr_fsl.experiment.faults.liar import Liar
from flwr_fsl.experiment.faults.network import FaultyNetwork
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.coordinator.attempt import Terms
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum
from flwr_fsl.protocol.coordinator.retries import TooFewClientsError
from flwr_fsl.protocol.coordinator.retry_state import RetryState
from flwr_fsl.protocol.messages import (
    Answer,
    Blob,
    Close,
    Deal,
    EnvelopeKind,
    Fetch,
    Noise,
    Phase,
    Plan,
    Request,
    Segment,
    Setup,
    Task,
    WeightTotals,
    database_address,
)
from flwr_fsl.protocol.parameters import Parameters, Privacy
from flwr_fsl.protocol.privacy import mechanism
from flwr_fsl.protocol.privacy.calibration import VOTE_UNIT, calibrate, selection_noise, write_noise
from flwr_fsl.protocol.privacy.selection import Selection
from flwr_fsl.protocol.roles import dealer
from flwr_fsl.protocol.vectors import VectorFormat
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker
from tests.rig import Rig, is_write

pytestmark = pytest.mark.usefixtures("no_pauses")

NORM, ROWS, WIDTH, PRIVACY = 1000, 40, 50, Privacy(8)


def is_paid(request, order):
    return is_write(request, order) and not request.tasks[0].order.plan.weights.void


class Private:
    """Client i pushes row i as hard as it can. The other rows get only noise."""

    def __init__(self, rounds=2, bounds=(), clients=4, **parameters):
        parameters = Parameters.resolve(privacy=PRIVACY, **parameters)
        self.setup = Setup("model", parameters, (Segment(ROWS, WIDTH),))
        self.workers = {
            f"client-{i}": ScriptedWorker(
                dict.fromkeys(range(1, 30), (np.uint32([i]), np.full((1, WIDTH), 1e9)))
            )
            for i in range(clients)
        }
        self.sandbox, self.names = Sandbox(self.setup, self.workers), list(self.workers)
        self.multiplier = calibrate(self.setup, 1, clients, clients, rounds).multiplier
        self.sandbox.noise, self.sandbox.bounds = write_noise([NORM], self.multiplier), bounds

    def start(self, network=None):
        self.coordinator = self.sandbox.coordinator(network)
        if not self.sandbox.journal.entries:
            self.sandbox.share(self.coordinator, np.zeros((ROWS, WIDTH)))
        self.coordinator.settle(self.names)
        self.coordinator.select(lambda: self.names, None)
        return self

    def train(self, rounds=1):
        for _ in range(rounds):
            self.coordinator.train(lambda *_: self.names)
        return self.sandbox.model(self.coordinator)

    def sent(self, order):
        """(party, request, reply) of each request with this order in a write that is paid for."""
        return [entry for entry in self.sandbox.transcript if is_paid(entry[1], order)]

    def again(self, party, request, attempt, **plan):
        """Deal a new attempt with an altered plan, and ask this client as before."""
        (task,), mail = request.tasks, Mail()
        tag, plan = replace(task.tag, attempt=attempt), replace(task.order.plan, **plan)
        head = self.coordinator.roster.head
        for database in plan.databases:
            dealt = Request(self.setup, head, (Task(tag, Deal(plan, (party,))),))
            address = database_address(database)
            mail.collect({address: self.sandbox.deliver(address, dealt).outcomes[0]})
        task = Task(tag, replace(task.order, plan=plan), mail.to(party, *EnvelopeKind))
        return self.sandbox.deliver(party, Request(self.setup, head, (task,))).outcomes[0]


@pytest.fixture
def drawn(monkeypatch):
    """Every dealer's noise in a write, as (rows, width), by attempt and database."""
    found, original = defaultdict(dict), dealer._noise

    def watched(context, *rest):
        noise = original(context, *rest)
        signed = FixedPoint(Field(context.setup.prime)).to_values(noise)
        found[context.tag].setdefault(context.address, []).append(signed.reshape(WIDTH, -1).T)
        return noise

    monkeypatch.setattr(dealer, "_noise", watched)
    return found


def epsilon_of_answers(multipliers):
    """From the library itself."""
    accountant = dp_accounting.rdp.RdpAccountant()
    for multiplier, count in Counter(multipliers).items():
        accountant.compose(dp_accounting.GaussianDpEvent(multiplier), count)
    return accountant.get_epsilon(PRIVACY.delta)


SYSTEMS = [
    {},
    {"bounds": (2,)},
    {"A": 1},
    {"A": 1, "bounds": (2,)},
    {"E": 2},
    {"randomness": "full"},
]


@pytest.mark.parametrize("system", SYSTEMS, ids=str)
def test_the_model_has_the_accountants_noise_even_without_one_dealers(system, drawn):
    run = Private(**system).start()
    model, p = run.train(2)[4:], run.setup.parameters
    sigma = run.multiplier * NORM * math.sqrt(2)
    assert model.std() == pytest.approx(sigma * math.sqrt(p.J + 1), rel=0.1)
    # J dealers pool what they added. Teams are seated in order.
    plans = {r.tasks[0].tag: r.tasks[0].order.plan for _, r, _ in run.sent(Close)}
    known = sum(
        drawn[tag][database_address(team[0])][0]
        for tag, plan in plans.items()
        for team in plan.dealers[1:]
    )
    assert (model - known[4:]).std() == pytest.approx(sigma, rel=0.1)
    assert epsilon_of_answers([run.multiplier] * 3) == pytest.approx(8, abs=1e-3)


def test_a_teams_members_draw_the_same_noise_and_nobody_else_does(drawn):
    run = Private(A=1).start()
    run.train(2)
    plans = {r.tasks[0].tag: r.tasks[0].order.plan for _, r, _ in run.sent(Close)}
    by_team = [
        {drawn[tag][database_address(member)][0].tobytes() for member in team}
        for tag, plan in plans.items()
        for team in plan.dealers
    ]
    assert [len(noises) for noises in by_team] == [1] * 4 and len(set.union(*by_team)) == 4


@pytest.mark.parametrize("A", [0, 1])
def test_the_noise_is_secret_though_all_else_is_alike(A, drawn):
    for _ in range(2):
        run = Private(A=A).start()
        run.coordinator.scheduler._session = "the same"
        run.train()
    ((first, second),) = (next(iter(by_dealer.values())) for by_dealer in drawn.values())
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("A", [0, 1])
def test_the_masks_do_not_give_the_noise_away(A, drawn, monkeypatch):
    """A whole mask follows from a guess at the answer. So with the same masks, it must differ."""
    monkeypatch.setattr(VectorFormat, "draw", lambda self, _: self.zeros().dump())
    for _ in range(2):
        run = Private(A=A, randomness="full").start()
        run.coordinator.scheduler._session = "the same"
        run.train()
    ((first, second),) = (next(iter(by_dealer.values())) for by_dealer in drawn.values())
    assert not np.array_equal(first, second)


def test_a_client_with_too_many_rows_answers_like_the_others(monkeypatch):
    run = Private()
    run.workers["client-0"].script[1] = np.arange(ROWS, dtype=np.uint32), np.zeros((ROWS, WIDTH))
    run.coordinator = run.sandbox.coordinator()
    run.sandbox.share(run.coordinator, np.zeros((ROWS, WIDTH)))
    run.coordinator.select(lambda: run.names, None, frozen=range(5, ROWS))
    monkeypatch.setattr("flwr_fsl.protocol.batch.MAX_SYMBOLS", 10 * WIDTH)
    assert run.coordinator.train(lambda *_: run.names).clients == run.names


def test_a_second_closing_has_the_same_noise_even_if_a_client_swaps_its_mask(drawn):
    run = Private(A=1).start()
    run.coordinator.train(lambda *_: run.names)
    party, request, _ = next(e for e in run.sent(Close) if e[0] in next(iter(drawn.values())))
    (task,) = request.tasks
    inbox = tuple(
        replace(e, body=Blob(e.body.data[::-1]))
        if (e.kind, e.sender) == (EnvelopeKind.MASK, "client-0")
        else e
        for e in task.inbox
    )
    run.sandbox.deliver(party, replace(request, tasks=(replace(task, inbox=inbox),)))
    first, second = drawn[task.tag][party]
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("bounds", [(), (2,)])
@pytest.mark.parametrize("seed", range(4))
def test_through_all_faults_and_crashes_each_write_is_clipped_noised_and_paid_for(
    seed, bounds, drawn
):
    run, faults = Private(12, bounds, clients=7, A=1), Faults(0.2, 0.1, 0.2, 0.1, 2, 1)
    (liar,) = faults.lying(run.setup.parameters, seed)
    run.sandbox.wrap = lambda party, role: (
        Liar(role, "noise", seed, liar, {}) if party == database_address(liar) else role
    )
    for _ in range(2):
        model = run.start(FaultyNetwork(run.sandbox, faults, seed, str, run.sandbox.destroy)).train(
            2
        )
    plans = {r.tasks[0].tag: r.tasks[0].order.plan for _, r, _ in run.sent(Close)}
    turns = Counter()
    for entry in (entry for entry in run.sandbox.journal.entries if entry.clients):
        (tag,) = (tag for tag in plans if entry.commit.id.startswith(tag.commit().id))
        turns.update(entry.clients)
        for team in plans[tag].dealers:
            model -= next(drawn[tag][a][0] for a in map(database_address, team) if a in drawn[tag])
    norms = np.linalg.norm(model, axis=1)
    most = NORM * np.array([turns[name] for name in run.names] + [0] * (ROWS - 7))
    assert turns and (norms <= most).all() and (norms >= 0.99 * most).all()

    answers = Counter(c for c, _, reply in run.sent(Answer) if not reply.outcomes[0].problem)
    spent = epsilon_of_answers([run.sandbox.noise.sigmas[0] / NORM] * max(answers.values()))
    assert spent <= run.coordinator.spending.epsilon + 1e-9 <= PRIVACY.epsilon


@given(st.integers(0, 2**32), st.floats(1e-3, 1e15), st.sampled_from([1, 16, 1000]))
def test_an_answer_is_within_the_norms_after_rounding(seed, size, unit):
    rng = np.random.default_rng(seed)
    setup = Setup("model", Parameters.resolve(), (Segment(30, 20), Segment(1, 7)))
    batch, norms = Batch(setup, np.arange(31, dtype=np.uint32)), (unit, 4 * unit, 2 * unit)
    plan = Plan((), (), (), 1, None, WeightTotals(1), (600, 3, 4), noise=Noise(norms, (1, 1, 1)))
    increments = [(size * rng.normal(size=shape)).astype("f") for shape in ((30, 20), (1, 7))]
    parts = mechanism.clip(batch, increments, plan, (1, seed))
    values = np.concatenate([FixedPoint(batch.field).to_values(part).ravel() for part in parts])
    exact = np.concatenate([part.ravel() for part in increments]) / np.repeat(norms, plan.arrays)
    found = np.linalg.norm(values / np.repeat(norms, plan.arrays))
    assert found <= 1
    assert unit < 1000 or found == pytest.approx(min(1, np.linalg.norm(exact)), abs=0.02)


@pytest.mark.parametrize("tables", [1, 2])
@pytest.mark.parametrize("count", [1, 3, 59])
def test_a_vote_has_a_norm_of_just_below_one(tables, count):
    setup = Setup("model", Parameters.resolve(privacy=PRIVACY), (Segment(60, 2),) * 2)
    selection = Selection(setup, Plan((), (), (), 1, None, noise=selection_noise(setup, tables, 1)))
    vote = selection.vectors.zeros().main
    selection.fill(vote, np.uint32([*range(count), 60, 61]))
    assert 0.99 * VOTE_UNIT < np.linalg.norm(vote) <= VOTE_UNIT


def test_the_selection_finds_popular_rows_and_about_fifty_others():
    setup = Setup("model", Parameters.resolve(privacy=PRIVACY), (Segment(5000, 1), Segment(2, 1)))
    workers = {
        f"client-{i}": ScriptedWorker({1: (np.uint32([7, 100 + i]), None)}) for i in range(40)
    }
    stream = Keystream(bytes(32))
    sandbox = Sandbox(setup, workers, lambda _: stream)
    coordinator = sandbox.coordinator()
    coordinator.share(lambda batch: batch.field.zeros(batch.size), "coordinator")
    noise = selection_noise(setup, 1, calibrate(setup, 1, 40, 40, 5).selection_multiplier)
    rows = coordinator.select(lambda: list(workers), noise, frozen=[5001])
    assert {7, 5000} <= set(rows) and 5001 not in rows
    assert 30 < len(rows) < 75 and len(set(rows) & set(range(100, 140))) < 5


def test_a_client_counts_every_answer_and_stops_whatever_the_coordinator_says():
    run = Private(rounds=2).start()
    run.train()
    party, request, _ = run.sent(Answer)[0]
    request = replace(
        request, tasks=(replace(request.tasks[0], tag=replace(request.tasks[0].tag, round=2)),)
    )
    reading = run.coordinator.roster.reading(np.arange(ROWS, dtype=np.uint32), 0)
    outcomes = [run.again(party, request, 100 + n, reading=reading) for n in range(3)]
    assert [bool(outcome.outbox) for outcome in outcomes] == [True, True, False]
    assert "privacy.epsilon=8" in outcomes[-1].problem.text


@pytest.mark.parametrize("noise", [None, Noise((NORM,), (NORM // 4,)), Noise((1, 1), (9, 9))])
def test_a_client_gives_nothing_for_too_little_noise(noise):
    run = Private().start()
    original = run.sandbox.deliver

    def deliver(party, request):
        if is_paid(request, Answer):
            (task,) = request.tasks
            order = replace(task.order, plan=replace(task.order.plan, noise=noise))
            request = replace(request, tasks=(replace(task, order=order),))
        return original(party, request)

    run.sandbox.deliver = deliver
    with suppress(RunStoppedError):
        run.train()
    earnest = [reply for _, _, reply in run.sent(Answer)]
    assert earnest and not any(reply.outcomes[0].outbox for reply in earnest)


@pytest.mark.parametrize("phase", [Phase.UNION, Phase.WEIGH])
def test_a_client_joins_no_union_and_no_weighing(phase):
    run = Private().start()
    rows = np.arange(ROWS, dtype=np.uint32) if phase is Phase.WEIGH else None
    masked = MaskedSum(
        run.coordinator.scheduler,
        Terms(1, phase, rows, noise=run.sandbox.noise),
        RetryState(run.names),
    )
    with pytest.raises(TooFewClientsError, match="only sums that get noise"):
        run.coordinator.scheduler.run(masked.run())


def test_rounds_beyond_the_budget_are_skipped(warnings):
    run = Private(rounds=2).start()
    third = run.train(3)
    np.testing.assert_array_equal(run.train(2), third)
    assert run.coordinator.events.skipped_rounds == 2 and "epsilon=8 is spent" in warnings[-1]
    assert 7.9 < run.coordinator.spending.epsilon <= 8


def test_a_spoilt_row_and_a_withheld_key_do_not_show_whose_row_it_is():
    """The coordinator works with a liar, so that a client with that row cannot correct it."""
    run = Private(A=1, bounds=(2,)).start()
    original = run.sandbox.deliver

    def deliver(party, request):
        (task,) = request.tasks
        readers = getattr(
            getattr(getattr(task.order, "plan", None), "reading", None), "readers", ()
        )
        if isinstance(task.order, Fetch):
            first = (EnvelopeKind.CIPHER, database_address(readers[0]))
            inbox = [
                replace(e, body=Blob(bytes(8) + e.body.data[8:]))
                if (e.kind, e.sender) == first
                else e
                for e in task.inbox
            ]
        else:
            inbox = [
                e
                for e in task.inbox
                if e.kind is not EnvelopeKind.KEY or e.sender != database_address(readers[1])
            ]
        return original(party, replace(request, tasks=(replace(task, inbox=tuple(inbox)),)))

    run.sandbox.deliver = deliver
    run.train()
    assert [bool(worker.trained) for worker in run.workers.values()] == [False, True, True, True]
    outcomes = [reply.outcomes[0] for _, _, reply in run.sent(Answer)]
    assert [(o.problem, o.outvoted) for o in outcomes] == [(None, ())] * 4


@pytest.mark.parametrize("weaken", [1, 10])
def test_a_canary_shows_less_than_the_claim_and_more_with_a_tenth_of_the_noise(weaken):
    assert (empirical_epsilon(Privacy(1.5), 80, weaken) > 1.5) == (weaken == 10)


def test_no_noise_is_added_where_the_parameters_have_no_privacy():
    def noisy(party, request):
        (task,) = request.tasks
        if not is_write(request, Deal):
            return request
        plan = replace(task.order.plan, noise=Noise((1,), (2**26,)))
        return replace(request, tasks=(replace(task, order=replace(task.order, plan=plan)),))

    rig = Rig()
    rig.before = noisy
    with pytest.raises(RunStoppedError, match="paid for from a privacy budget"):
        rig.train()
