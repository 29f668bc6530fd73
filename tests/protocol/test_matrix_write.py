"""The write of own rows by matrix products: when it is taken, what it gives, and its faults."""

from typing import get_args

import numpy as np
import pytest
from msgspec.structs import replace

from experiments.budget import faults
from experiments.budget.paid_run import PaidRun
from flwr_fsl.experiment.config.fault_settings import Lie
from flwr_fsl.protocol.batch import pack_rows
from flwr_fsl.protocol.coordinator import answers
from flwr_fsl.protocol.coordinator.transfer_steps import OwnRowsSteps
from flwr_fsl.protocol.messages import (
    Answer,
    Close,
    Collect,
    Deal,
    EnvelopeKind,
    Fetch,
    Inspect,
    Open,
    Plan,
    Query,
    Reading,
    Route,
    Segment,
    Setup,
    database_address,
)
from flwr_fsl.protocol.parameters import Parameters, Privacy
from flwr_fsl.protocol.transfers import matrix_write
from flwr_fsl.protocol.transfers.writes import matrices_are_cheaper
from tests.protocol.test_faults import make_liars
from tests.protocol.test_guards import paused_at, refusal
from tests.protocol.test_stalling import emptied, misbehave, spoil
from tests.protocol.two_tables import CLIENTS, OWN_ROWS, TwoTables
from tests.protocol.writes import prefer
from tests.rig import Rig, is_write, with_order

OWN = {"bounds": (2,)}
FOUR_TEAMS = {"A": 1, "N": 12}
KINDS = [EnvelopeKind.SEEDS, EnvelopeKind.SUBSETS, EnvelopeKind.PARTS]


@pytest.fixture(autouse=True)
def matrices(monkeypatch):
    prefer(monkeypatch, "matrices")


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(answers, "PIECE_BYTES", 1)
    monkeypatch.setattr(answers, "_FEWEST_IN_A_PIECE", 2)


def writers(rig):
    """The writers of each attempt at a write."""
    tasks = [request.tasks[0] for _, request, _ in rig.sent(Deal)]
    return list({task.tag: task.order.plan.writers for task in tasks}.values())


def is_cheaper(clients, rows, width, max_rows):
    setup = Setup("model", Parameters.resolve(), (Segment(max(rows, 1), width),))
    reading = Reading(pack_rows(np.arange(rows, dtype=np.uint32)), readers=(0, 1, 2), versions=0)
    plan = Plan((), (), (), clients=clients, reading=reading, bounds=(max_rows,))
    return matrices_are_cheaper(setup, plan)


def test_matrices_are_cheaper_for_many_clients_unless_the_bits_outweigh_the_rows():
    assert is_cheaper(clients=1000, rows=39_000, width=33, max_rows=128)
    assert is_cheaper(clients=100, rows=11_000, width=33, max_rows=128)
    assert not is_cheaper(clients=5, rows=5000, width=33, max_rows=1000)
    assert not is_cheaper(clients=10_000, rows=500_000, width=1, max_rows=64)
    assert not is_cheaper(clients=1000, rows=0, width=33, max_rows=128)


def test_the_coordinator_goes_by_that_cost(monkeypatch):
    monkeypatch.undo()
    for clients, expected in (6, False), (100, True):
        rig = Rig(clients=clients, **OWN)
        rig.train()
        rig.assert_model(1)
        assert [bool(teams) for teams in writers(rig)] == [expected]


@pytest.mark.parametrize("system", [{}, {"N": 6}, {"delta": "1/2"}, FOUR_TEAMS], ids=str)
def test_the_increments_arrive_and_the_places_go_round(system):
    rig = Rig(**OWN, **system)
    rig.train(2)
    rig.assert_model(2)
    first, second = writers(rig)
    assert len(first) == len(second) == 4
    assert all(before != after for before, after in zip(first, second, strict=True))


@pytest.mark.parametrize("system", [{"N": 3, "D": 2}, {"A": 1}, {"A": 1, "N": 11}], ids=str)
def test_with_fewer_than_four_teams_it_takes_point_functions(system):
    rig = Rig(**OWN, **system)
    rig.train()
    rig.assert_model(1)
    assert writers(rig) == [()]


def stored_after_a_round(write, monkeypatch, **options):
    prefer(monkeypatch, write)
    run = TwoTables(OWN_ROWS, step=-7.3 * len(CLIENTS), **options)
    if run.setup.parameters.privacy:
        run.select()
    run.train()
    used = {bool(request.tasks[0].order.plan.writers) for _, request, _ in run.done(Close)}
    assert used == {write == "matrices"}
    return np.concatenate(run.arrays())


@pytest.mark.parametrize("weighting", ["examples", "uniform", "per_row"])
def test_both_writes_give_the_same_two_tables_and_dense_arrays(weighting, monkeypatch):
    by_points = stored_after_a_round("points", monkeypatch, weighting=weighting)
    by_matrices = stored_after_a_round("matrices", monkeypatch, weighting=weighting)
    assert by_points.any()
    np.testing.assert_array_equal(by_matrices, by_points)


def test_with_privacy_both_writes_add_the_same_dealers_noise(monkeypatch):
    by_points = stored_after_a_round("points", monkeypatch, privacy=Privacy(8))
    by_matrices = stored_after_a_round("matrices", monkeypatch, privacy=Privacy(8))
    assert np.count_nonzero(by_points) > 0.99 * by_points.size
    np.testing.assert_array_equal(by_matrices, by_points)


def test_with_privacy_four_teams_write_the_answers():
    run = PaidRun(rounds=1, clients=3, bounds=(1,), **FOUR_TEAMS)
    run.go()
    assert run.trained == 1 and run.model_is_right()


def test_a_writer_takes_its_clients_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(matrix_write, "_CLIENTS_AT_ONCE", 4)
    rig = Rig(**OWN)
    rig.train()
    rig.assert_model(1)


@pytest.mark.parametrize("write", ["matrices", "points"])
def test_in_a_large_round_the_closing_gets_only_the_last_piece(write, in_pieces, monkeypatch):
    prefer(monkeypatch, write)
    rig = Rig(**OWN)
    rig.lose(["client-1"], Route, times=1)
    rig.train()
    rig.assert_model(1)
    assert rig.events.router_replacements == 1
    inboxes = [request.tasks[0].inbox for _, request, _ in rig.sent(Close)]
    senders = {e.sender for inbox in inboxes for e in inbox if e.kind is not EnvelopeKind.PAD}
    assert senders == {"client-4", "client-5"}


def paused_after_a_piece(order):
    """A run whose database 3, a writer that is no dealer, has collected one piece and no more."""
    rig = Rig(**OWN)
    requests = []

    def before(party, request):
        if party != "database-3" or not is_write(request, Collect | Close):
            return request
        requests.append(request)
        if len(requests) > 1 and is_write(request, order):
            raise KeyboardInterrupt
        return request

    rig.before = before
    with pytest.raises(KeyboardInterrupt):
        rig.train()
    return rig, requests


def test_a_writer_counts_no_client_twice(in_pieces):
    rig, (first, second) = paused_after_a_piece(Collect)
    assert "twice" in refusal(rig, "database-3", first)
    assert rig.sandbox.deliver("database-3", second).outcomes[0].problem is None


def test_a_writer_closes_for_all_the_clients_that_it_has_collected(in_pieces):
    rig, (*_, closing) = paused_after_a_piece(Close)
    fewer = with_order(closing, groups=(tuple(rig.names[1:]),))
    assert "other clients" in refusal(rig, "database-3", fewer)
    assert refusal(rig, "database-3", closing) is None


def lose_from(rig, database, order, *, for_good):
    """The database misses each request with this order, and `for_good` all later ones too."""
    gone = []

    def before(party, request):
        if is_write(request, order):
            gone.append(request)
        is_missed = gone if for_good else is_write(request, order)
        return None if is_missed and party == database_address(database) else request

    rig.before = before


STEPS = [Deal, Query, Fetch, Answer, Collect, Close, Route, Open]


@pytest.mark.parametrize("order", STEPS)
@pytest.mark.parametrize("database", range(4))
def test_a_writer_that_is_lost_at_any_step_costs_at_most_a_retry(
    database, order, in_pieces, request
):
    if order is Query:
        request.getfixturevalue("late_queries")
    rig = Rig(**OWN)
    lose_from(rig, database, order, for_good=True)
    assert rig.train().clients == rig.names
    rig.assert_model(1)
    is_too_late_to_matter = order in (Route, Open)
    assert rig.events.retries == (0 if is_too_late_to_matter else 1)
    assert [bool(teams) for teams in writers(rig)] == [True] + [False] * rig.events.retries
    assert all(worker.trained == [1] for worker in rig.workers.values())


def test_a_spare_database_takes_a_lost_writers_place():
    rig = Rig(N=5, **OWN)
    lose_from(rig, 3, Close, for_good=True)
    rig.train()
    rig.assert_model(1)
    first, second = writers(rig)
    assert (3,) in first and (3,) not in second and len(second) == 4


def test_a_database_that_fails_only_as_a_writer_is_not_one_again_in_that_round(monkeypatch):
    rig = Rig(**OWN)
    # This stands for a database that is back whenever the coordinator looks.
    monkeypatch.setattr(rig.coordinator.roster, "lost", lambda database, reason: None)
    lose_from(rig, 3, Close, for_good=False)
    rig.train()
    rig.assert_model(1)
    assert rig.events.retries == 1


def test_matrices_are_taken_again_once_the_database_is_back():
    rig = Rig(**OWN)
    rig.lose([3])
    rig.train()
    rig.lose([])
    rig.train(2)
    rig.assert_model(3)
    assert not writers(rig)[0] and writers(rig)[-1]


@pytest.mark.parametrize("order", [Deal, Fetch, Answer, Inspect, Collect, Close, Route, Open])
@pytest.mark.parametrize("database", range(4))
def test_with_privacy_a_lost_writer_costs_at_most_one_answer(database, order, in_pieces):
    run = PaidRun(rounds=2, clients=3, bounds=(1,))
    outage = faults.Outage([database_address(database)], lambda task: isinstance(task.order, order))
    run.faults.append(outage)
    run.go()
    assert outage.begun and run.trained == 2 and run.model_is_right()
    is_free = order in (Deal, Route, Open)
    assert max(map(run.extra, run.names)) <= (0 if is_free else 1)


@pytest.mark.parametrize("database", range(4))
def test_with_privacy_a_writer_that_soon_returns_costs_nothing(database):
    run = PaidRun(rounds=1, clients=3, bounds=(1,))
    closing = faults.Outage([database_address(database)], faults.is_paid, length=2, order=Close)
    run.faults.append(closing)
    run.go()
    assert closing.length == 0 and run.model_is_right()
    assert not run.coordinator.roster.wasted_answers
    assert max(map(run.extra, run.names)) == 0


def extra_answers_for_a_writer_that_fails_only_when_paid():
    """Database 3 is one of the two further writers in rounds 1 and 4."""
    run = PaidRun(rounds=4, clients=3, bounds=(1,))

    def fault(party, request, deliver):
        (task,) = request.tasks
        is_paid_closing = faults.is_paid(task) and isinstance(task.order, Close)
        if party == "database-3" and is_paid_closing and (3,) in task.order.plan.writers[2:]:
            return None
        return deliver(request)

    run.faults.append(fault)
    run.go()
    assert run.model_is_right()
    return max(run.answers[client] - run.turns(client) for client in run.names)


def test_a_database_that_has_wasted_paid_answers_is_no_further_writer_again():
    assert extra_answers_for_a_writer_that_fails_only_when_paid() == 1


def test_if_that_were_forgotten_it_would_cost_an_answer_at_each_of_its_turns(monkeypatch):
    writers_for = OwnRowsSteps.writers_for

    def forgetting(steps, attempt, plan):
        attempt.roster.wasted_answers.clear()
        return writers_for(steps, attempt, plan)

    monkeypatch.setattr(OwnRowsSteps, "writers_for", forgetting)
    assert extra_answers_for_a_writer_that_fails_only_when_paid() == 2


@pytest.mark.parametrize("lie", get_args(Lie))
def test_a_liar_among_the_further_writers_changes_nothing(lie):
    rig = Rig(clients=4, **OWN, **FOUR_TEAMS)
    make_liars(rig, [8], lie)
    rig.train()
    rig.assert_model(1)
    assert 8 in writers(rig)[0][2] and set(rig.events.liars) <= {8}


def outside_the_field(envelope):
    return [replace(envelope, body=type(envelope.body)(b"\xff" * len(envelope.body.data)))]


def to_one_receiver(envelope):
    return [replace(envelope, receivers=envelope.receivers[:1])]


BAD_ENVELOPES = [
    *((kind, emptied) for kind in KINDS),
    (EnvelopeKind.PARTS, outside_the_field),
    (EnvelopeKind.SUBSETS, to_one_receiver),
]


@pytest.mark.parametrize(("kind", "change"), BAD_ENVELOPES)
def test_a_client_with_a_bad_envelope_is_left_out(kind, change):
    rig = Rig(clients=4, **OWN)
    misbehave(rig, "client-1", spoil(kind, change))
    assert "client-1" not in rig.train().clients
    rig.assert_model(1, without=["client-1"])
    assert writers(rig)[-1]


@pytest.mark.parametrize("kind", KINDS)
def test_with_privacy_a_bad_envelope_costs_the_others_nothing(kind, monkeypatch):
    monkeypatch.setitem(faults.HABITS, "bad", (Answer, faults._emptied(kind)))
    run = PaidRun(rounds=1, clients=4, bounds=(1,))
    run.faults.append(faults.faulty_client("client-1", "bad", paid_only=True))
    run.go()
    assert run.model_is_right() and run.turns("client-1") == 0
    assert [run.extra(client) for client in run.names if client != "client-1"] == [0, 0, 0]


FALSE_WRITERS = {
    "share no database": lambda a, b, c, d: (a, b, c, b),
    "four teams": lambda a, b, c, d: (a, b, c),
    "the dealers must be": lambda a, b, c, d: (c, b, a, d),
    "do not fit": lambda a, b, c, d: (a, b, c, (*d, 0)),
}


@pytest.mark.parametrize("complaint", FALSE_WRITERS)
@pytest.mark.parametrize(("order", "party"), [(Answer, "client-0"), (Deal, "database-3")])
def test_no_party_takes_a_plan_with_false_writers(order, party, complaint):
    rig, request = paused_at(order, party, N=5, **OWN)
    plan = request.tasks[0].order.plan
    false = replace(plan, writers=FALSE_WRITERS[complaint](*plan.writers))
    assert complaint in refusal(rig, party, with_order(request, plan=false))
    assert refusal(rig, party, request) is None


def test_the_union_transfer_takes_no_writers():
    rig, request = paused_at(Answer, "client-0")
    plan = request.tasks[0].order.plan
    false = replace(plan, writers=((0,), (1,), (2,), (3,)))
    assert "only own rows" in refusal(rig, "client-0", with_order(request, plan=false))
