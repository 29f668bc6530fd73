"""A write that is done again must not give away an increment. Every observer here is passive."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from flwr_fsl.protocol import tally
from flwr_fsl.protocol.coordinator.exposure import Exposure
from flwr_fsl.protocol.messages import (
    Answer,
    Close,
    EnvelopeKind,
    Open,
    Phase,
    Route,
    Segment,
    Setup,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.roles.phases import vectors_of
from flwr_fsl.protocol.transfers import whole_union
from flwr_fsl.protocol.vectors import batch_of
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker
from flwr_fsl.storage.journal import Heading, RoundJournal
from tests.rig import Rig, is_write

PRIME, VICTIM = 2**31 - 1, "client-1"


def signed(symbols):
    return (symbols.astype(np.int64) + PRIME // 2) % PRIME - PRIME // 2


def routed_sums(sandbox, round):
    """Each routed attempt's Σn and sum, from the routers' inboxes and one database's pads."""
    tasks = [
        (party, task)
        for party, request, _ in sandbox.transcript
        for task in request.tasks
        if (task.tag.phase, task.tag.round) == (Phase.WRITE, round)
    ]
    for tag in dict.fromkeys(task.tag for _, task in tasks if isinstance(task.order, Route)):
        routes = {t.order.group: t for _, t in tasks if t.tag == tag and isinstance(t.order, Route)}
        close = next(t for _, t in tasks if t.tag == tag and isinstance(t.order, Close))
        vectors = vectors_of(sandbox.setup, Phase.WRITE, close.order.plan)
        pad = vectors.expand(
            vectors.merge(e.body for e in close.inbox if e.kind is EnvelopeKind.PAD)
        )
        total = vectors.zeros()
        for route in routes.values():
            vectors.subtract_from(total, pad)
            for e in (e for e in route.inbox if e.kind is not EnvelopeKind.READ):
                whole = e.kind is EnvelopeKind.SUM or route.order.last
                vectors.add_to(
                    total, vectors.parse(e.body.data) if whole else vectors.expand(e.body)
                )
        batch = batch_of(sandbox.setup, close.order.plan)
        yield close.order.plan.weights.examples, signed(batch.planes(total.main)[0].T)


def with_a_changed_count(**parameters):
    """Nine clients, of which one has one example more in round 2. Nothing fails."""
    rng, workers = np.random.default_rng(1), {}
    for number in range(9):
        script = np.arange(8, dtype=np.uint32), rng.integers(-90_000, 90_000, (8, 6))
        workers[f"client-{number}"] = ScriptedWorker({1: script, 2: script}, 10 + number, False)
    workers[VICTIM].changes = {2: 12}
    sandbox = Sandbox(Setup("model", Parameters.resolve(**parameters), (Segment(8, 6),)), workers)
    coordinator = sandbox.coordinator()
    sandbox.share(coordinator, np.zeros((8, 6)))
    coordinator.train(lambda *_: list(workers))
    coordinator.settle(list(workers))
    return sandbox, lambda: coordinator.train(lambda *_: list(workers))


@pytest.mark.parametrize("spoilt", [True, False])
def test_a_changed_example_count_gives_the_routers_and_a_database_nothing(spoilt, monkeypatch):
    sandbox, train = with_a_changed_count()
    if not spoilt:  # The control: that client's noise is zero.
        zeros = SimpleNamespace(symbols=lambda field, count: field.zeros(count))
        monkeypatch.setattr(whole_union, "noise_source", lambda *_: zeros)
    assert len(train().clients) == 9
    (n1, first), (n2, second) = routed_sums(sandbox, 2)
    error = np.abs((n2 * second - n1 * first) / 12 - sandbox.workers[VICTIM].script[2][1])
    assert (np.median(error) > 10**6) if spoilt else (error.max() < 200)


def test_a_void_write_is_noise_to_a_database_at_delta_one_half_and_is_never_staged():
    sandbox, train = with_a_changed_count(delta="1/2")
    staged, stage = [], sandbox.stores[0].stage
    sandbox.stores[0].stage = lambda *given: (staged.append(given[1]), stage(*given))
    entry = train()
    assert staged == [entry.commit]
    tallies = [
        tally.FIELD.parse(o.opened.tally.data, tally.write_length(1))
        for party, request, reply in sandbox.transcript
        for o in reply.outcomes
        if party == "database-0" and is_write(request, Open) and request.tasks[0].tag.round == 2
    ]
    assert [int(t[tally.UNCOUNTED]) for t in tallies] == [1, 0]
    assert tallies[0][tally.SHORT :].min() > 2**20 > tallies[1][tally.SHORT]


def lose_openings_and_then(rig, gone):
    """Two databases' first openings are not heard, and from then on these clients are gone."""
    lost = []

    def after(party, request, reply):
        if party in ("database-2", "database-3") and is_write(request, Open) and len(lost) < 2:
            return lost.append(party)
        return reply

    rig.after = after
    rig.before = lambda party, request: None if lost and party in gone else request


def test_a_routed_write_is_finished_and_not_started_again():
    rig = Rig()
    lose_openings_and_then(rig, [VICTIM])
    assert rig.train().clients == rig.names
    assert len(list(routed_sums(rig.sandbox, 1))) == 1 and rig.events.retries == 0
    rig.restart()
    rig.assert_model(1)


def test_a_database_that_was_away_can_help_to_finish():
    rig, opening = Rig(), []
    rig.coordinator.roster.lost(0, "no reply")

    def before(party, request):
        if is_write(request, Open):
            opening.append(party)
        return None if party == ("database-3" if len(opening) > 2 else "database-0") else request

    rig.before = before
    rig.train()
    assert rig.events.retries == 0 and 0 not in rig.sent(Open)[0][1].tasks[0].order.plan.databases
    rig.restart()
    rig.assert_model(1)


def test_a_database_that_staged_an_earlier_routing_does_not_apply_it():
    rig, openings = Rig(), []

    def before(party, request):
        if not is_write(request, Open):
            return request
        openings.append(party)
        (task,), first = request.tasks, len(openings) <= 4
        if party == "database-0":
            return request if first else None
        inbox = [
            e
            for e in task.inbox
            if (e.kind, e.sender) != (EnvelopeKind.SHARE, task.order.routers[0])
        ]
        return replace(request, tasks=(replace(task, inbox=tuple(inbox)),)) if first else request

    rig.before = before
    rig.train()
    assert (rig.events.router_replacements, rig.events.retries) == (1, 0)
    rig.restart()
    rig.assert_model(1)


def crash_at_the_opening(rig):
    def before(party, request):
        if is_write(request, Open):
            raise KeyboardInterrupt
        return request

    rig.before = before
    with pytest.raises(KeyboardInterrupt):
        rig.train()
    rig.restart()


@pytest.mark.parametrize(("gone", "left"), [(0, 9), (1, 6), (2, 6), (4, 5)])
def test_a_write_that_starts_again_has_the_same_clients_or_min_clients_fewer(gone, left):
    rig = Rig(clients=9)
    crash_at_the_opening(rig)
    rig.lose(rig.names[:gone], Answer)
    clients = rig.train().clients
    assert len(clients) == left and len(list(routed_sums(rig.sandbox, 1))) == 2
    rig.assert_model(1, without=set(rig.names) - set(clients))


def test_a_round_that_cannot_be_repeated_safely_is_skipped_and_the_run_goes_on(warnings):
    rig = Rig(clients=4)
    crash_at_the_opening(rig)
    rig.lose([VICTIM], Answer)
    assert rig.train().clients == [] and rig.events.skipped_rounds == 1
    assert any("Round 1 is skipped" in text for text in warnings)
    assert [sums.size for _, sums in routed_sums(rig.sandbox, 1)] == [16, 0]
    rig.assert_model(0)
    rig.train()
    rig.assert_model(1, without=[VICTIM])


def test_two_unions_do_not_differ_by_one_client_either():
    rig = Rig(clients=7)
    crash_at_the_opening(rig)
    rig.lose([VICTIM])
    rig.train()
    assert [len(clients) for clients in rig.sandbox.journal.routed(1, Phase.UNION)] == [7, 4]


def test_the_journal_keeps_routed_sums_until_their_round_is_over(tmp_path):
    rig, path = Rig(), tmp_path / "journal.sqlite"
    journal = RoundJournal(path, Heading(rig.setup))
    journal.append(rig.sandbox.journal.entries[0], np.zeros(0, np.uint32))
    rig.sandbox.journal = journal
    rig.restart()
    crash_at_the_opening(rig)
    assert RoundJournal(path).routed(1, Phase.WRITE) == [rig.names]
    rig.train(2)
    assert RoundJournal(path).routed(1, Phase.WRITE) == []


@given(
    st.lists(st.sets(st.sampled_from("abcdefghij"), min_size=3), min_size=1, max_size=4),
    st.sampled_from([Phase.UNION, Phase.WRITE]),
)
def test_no_combination_of_admitted_sums_covers_fewer_than_min_clients(answers, phase):
    setup = Setup("model", Parameters.resolve(), (Segment(1, 1),))
    exposure = Exposure(RoundJournal(None, Heading(setup)), 1, phase, 3)
    for answered in answers:
        if admitted := exposure.admit(answered):
            assert admitted <= answered
            exposure.record(list(admitted))
    members = np.array(
        [[client in clients for client in "abcdefghij"] for clients in exposure.sums]
    )
    for factors in itertools.product([-2, -1, 0, 1], repeat=len(members)):
        assert np.count_nonzero(np.array(factors) @ members) not in (1, 2)
