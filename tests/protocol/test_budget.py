"""What faults cost the privacy budgets of the clients that are not to blame."""

import math
from contextlib import suppress
from unittest.mock import Mock

import numpy as np
import pytest

from experiments.budget import faults
from experiments.budget.faults import Outage, faulty_client
from experiments.budget.paid_run import PRIVACY, PaidRun
from experiments.budget.schedule import run_schedule
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import pack_rows
from flwr_fsl.protocol.coordinator import answers
from flwr_fsl.protocol.coordinator.dp_coordinator import selected_rows
from flwr_fsl.protocol.coordinator.paid_sum import PaidSum
from flwr_fsl.protocol.messages import Answer, Close, Collect, Deal, Inspect, Open, Route
from flwr_fsl.protocol.privacy.accounting import epsilon_of
from flwr_fsl.protocol.store import Charge, Selected

SELECTION = 0
DATABASES = [f"database-{index}" for index in range(4)]
SYSTEMS = [{}, {"bounds": (1,)}, {"A": 1}]


def in_round(number):
    return lambda task: task.tag.round == number


def no_rehearsal(paid_sum):
    yield from ()


def extras(run, but=()):
    return {run.extra(client) for client in run.names if client not in but}


def stop(run, times=1):
    for _ in range(times):
        with pytest.raises(RunStoppedError) as raised:
            run.go()
    return str(raised.value)


def mend_and_resume(run):
    run.faults.clear()
    run.go()
    assert run.trained == run.rounds
    assert run.model_is_right()


@pytest.mark.parametrize("system", SYSTEMS, ids=str)
@pytest.mark.parametrize("habit", faults.HABITS)
def test_a_faulty_client_costs_the_others_nothing(habit, system):
    run = PaidRun(rounds=3, clients=5, vote=True, **system)
    run.faults.append(faulty_client("client-1", habit, paid_only=True))
    run.go()
    assert run.trained == 3
    assert extras(run, but=["client-1"]) == {0}
    assert run.model_is_right()


@pytest.mark.parametrize("habit", ["an empty pad", "says it lacks mail"])
def test_seven_clients_train_all_twenty_rounds_beside_a_faulty_one(habit):
    run = PaidRun(rounds=20, clients=8)
    run.faults.append(faulty_client("client-1", habit))
    run.go()
    assert run.trained == 20
    assert run.coordinator.events.skipped_rounds == 0


@pytest.mark.parametrize("inspected", [True, False])
def test_only_the_inspection_finds_an_offender_before_a_dealer_has_closed(inspected):
    run = PaidRun(rounds=1, clients=4)
    run.faults.append(faulty_client("client-1", "an empty answer", paid_only=True))
    if not inspected:
        run.faults.append(faults.no_inspection)
    with suppress(RunStoppedError):
        run.go()
    assert (extras(run, but=["client-1"]) == {0}) == inspected


def test_offenders_that_each_fail_another_database_are_found_too():
    run = PaidRun(rounds=1, clients=5, A=1)
    run.faults.append(faults.unreadable_for("client-0", "database-1"))
    run.faults.append(faults.unreadable_for("client-1", "database-2"))
    run.go()
    assert run.trained == 1
    assert extras(run, but=["client-0", "client-1"]) == {0}


def test_one_lying_database_gets_no_client_left_out():
    run = PaidRun(rounds=1, clients=5, A=1)
    run.faults.append(faults.unreadable_for("client-0", "database-1"))
    run.go()
    assert run.turns("client-0") == 1


def test_a_liar_is_not_believed_beside_a_true_offender():
    run = PaidRun(rounds=1, clients=4, A=1)
    run.faults.append(faults.false_complaint("database-3", "client-0", Inspect))
    run.faults.append(faulty_client("client-3", "an empty pad", paid_only=True))
    run.go()
    assert run.turns("client-0") == 1


def test_an_offender_that_a_liar_helps_past_the_inspection_is_remembered():
    run = PaidRun(rounds=3, clients=5, A=1)
    run.faults.append(faults.false_complaint("database-3", "client-3", Close))
    run.faults.append(faults.unreadable_for("client-3", "database-1"))
    run.go()
    assert run.trained == 3
    assert extras(run, but=["client-3"]) == {1}


@pytest.mark.parametrize("paid_only", [False, True])
def test_a_piece_of_nothing_but_offenders_is_left_out(paid_only, monkeypatch):
    monkeypatch.setattr(answers, "PIECE_BYTES", 1)
    run = PaidRun(rounds=1, clients=10)
    for client in run.names[8:]:
        run.faults.append(faulty_client(client, "an empty pad", paid_only))
    run.go()
    assert extras(run, but=run.names[8:]) == {0}
    assert run.model_is_right()


OUTAGES = {
    "one client of three": {"parties": ["client-2"]},
    "all clients": {"parties": ["client-0", "client-1", "client-2"]},
    "the clients' replies": {"parties": ["client-1", "client-2"], "loses_replies": True},
    "the routers": {"parties": ["client-0", "client-1", "client-2"], "order": Route},
    "the inspection": {"parties": DATABASES, "order": Inspect},
    "the closing": {"parties": DATABASES, "order": Close},
    "the opening": {"parties": DATABASES, "order": Open},
}


@pytest.mark.parametrize("round", [SELECTION, 2])
@pytest.mark.parametrize("kind", OUTAGES)
def test_an_outage_of_any_length_costs_one_answer_and_no_round(kind, round):
    run = PaidRun(rounds=3, clients=3, vote=True)
    run.faults.append(Outage(begins=in_round(round), **OUTAGES[kind]))
    assert "failed 12 times" in stop(run, times=2)
    mend_and_resume(run)
    assert max(extras(run)) <= 1


@pytest.mark.parametrize("round, method", [(SELECTION, "own_rows"), (1, "train")])
def test_a_rehearsal_is_free_and_touches_no_clients_data(round, method):
    run = PaidRun(rounds=1, clients=3, vote=round == SELECTION)
    worker = run.sandbox.workers["client-0"]
    for name in "own_rows", "declare", "train":
        setattr(worker, name, Mock(wraps=getattr(worker, name)))
    # Every rehearsal works, and no paid attempt gets as far as its clients.
    outage = Outage(DATABASES, in_round(round), order=Deal, paid_only=True)
    run.faults.append(outage)
    stop(run)
    assert outage.begun
    assert not (worker.own_rows.called or worker.declare.called or worker.train.called)
    assert run.own_count("client-0") == 0

    # As the control, the paid sum does use the data, and is paid for.
    mend_and_resume(run)
    assert getattr(worker, method).called
    assert run.own_count("client-0") > 0


def test_without_rehearsals_an_outage_costs_an_answer_for_each_resume(monkeypatch):
    monkeypatch.setattr(PaidSum, "_rehearse", no_rehearsal)
    run = PaidRun(rounds=3, clients=3)
    run.faults.append(Outage(DATABASES, in_round(1), order=Open))
    stop(run, times=2)
    assert extras(run) == {3}


@pytest.mark.parametrize(
    "party, order",
    [("client-2", Answer), ("database-1", Inspect), ("database-1", Close), ("database-1", Open)],
)
@pytest.mark.parametrize("system", SYSTEMS[:2], ids=str)
def test_a_short_outage_costs_nothing(party, order, system):
    run = PaidRun(rounds=1, clients=3, **system)
    outage = Outage([party], in_round(1), length=3, order=order)
    run.faults.append(outage)
    run.go()
    assert outage.length < 3
    assert extras(run) == {0}
    assert run.model_is_right()


@pytest.mark.parametrize("system", SYSTEMS[:2], ids=str)
def test_a_client_that_restarts_in_an_outage_gets_its_rows_again(system):
    run = PaidRun(rounds=1, clients=4, **system)
    run.forgetful.add("client-0")
    run.faults.append(Outage(DATABASES, in_round(1), length=30, order=Open))
    run.go()
    assert run.trained == 1
    assert extras(run) == {1}


def test_rounds_are_kept_for_clients_that_are_away_when_the_others_are_spent():
    run = PaidRun(rounds=6, clients=6, per_round=3)
    run.rounds = 2
    run.go()
    run.rounds = 6
    run.connected = run.names[:3]
    assert "but for clients that are away" in stop(run)
    run.connected = run.names
    mend_and_resume(run)


def test_a_client_that_never_paid_may_leave_without_costing_a_round():
    run = PaidRun(rounds=6, clients=4)
    run.faults.append(Outage(["client-3"], lambda task: True, begun=True))
    run.rounds = 2
    run.go()
    cost = run.coordinator.write_noise.cost
    assert run.coordinator.spending.rounds_left(run.names[:3], 4, cost, most=4) == 4


def test_a_selection_that_cannot_be_repeated_names_the_missing_client():
    run = PaidRun(rounds=1, clients=5, vote=True)
    run.faults.append(Outage(DATABASES, in_round(SELECTION), order=Open))
    stop(run)
    run.faults = [Outage(["client-4"], in_round(SELECTION), begun=True)]
    assert "Bring back client-4 and resume" in stop(run)
    mend_and_resume(run)


def test_a_vote_in_a_journal_of_format_2_counts_as_a_vote():
    run = PaidRun(rounds=1, clients=3, vote=True)
    run.sandbox.journal.add_privacy(Charge(run.names, cost=0.01))
    run.go()
    assert run.coordinator.noise_factor == pytest.approx(math.sqrt(0.9 / 0.8))


def test_a_database_that_deals_and_never_closes_costs_one_answer_in_the_whole_run():
    run = PaidRun(rounds=8, clients=3, N=5)
    run.faults.append(Outage(["database-2"], in_round(1), order=Close))
    run.go()
    assert run.trained == 8
    assert extras(run) == {1}


def test_a_database_that_fails_in_one_role_only_costs_one_answer_in_the_whole_run(monkeypatch):
    """With own rows, one database at a time collects answers, and that role goes round."""
    monkeypatch.setattr(answers, "PIECE_BYTES", 1)
    monkeypatch.setattr(answers, "_FEWEST_IN_A_PIECE", 2)
    run = PaidRun(rounds=7, clients=3, bounds=(1,))
    run.faults.append(Outage(["database-2"], in_round(1), order=Collect))
    run.go()
    assert run.trained == 7
    assert max(extras(run)) == 1


@pytest.mark.parametrize("habit", ["an empty pad", "silence", "says it failed"])
def test_where_the_sum_needs_an_offender_that_passes_rehearsals_it_is_asked_first(habit):
    run = PaidRun(rounds=10, clients=3)
    run.faults.append(faulty_client("client-2", habit, paid_only=True))
    stop(run, times=3)
    assert extras(run, but=["client-2"]) == {1}


def test_a_fault_that_spares_rehearsals_stops_the_run_after_two_answers():
    run = PaidRun(rounds=20, clients=3)
    run.faults.append(Outage(DATABASES, in_round(1), order=Open, paid_only=True))
    assert "to save their privacy budget" in stop(run)
    assert extras(run) == {2}
    stop(run)
    assert extras(run) == {3}


def test_the_coordinator_counts_nothing_for_clients_that_it_did_not_reach():
    run = PaidRun(rounds=3, clients=3)
    run.faults.append(Outage(run.names, in_round(2)))
    stop(run)
    one_answer = epsilon_of(run.paid["client-0"], PRIVACY.delta)
    assert run.answers["client-0"] == 1
    assert run.coordinator.spending.epsilon == pytest.approx(one_answer)


def test_absent_clients_do_not_crowd_out_the_others_or_use_up_their_turns():
    run = PaidRun(rounds=20, clients=10, per_round=5, min_clients=2)
    run.faults.append(Outage(["client-0", "client-1"], in_round(1)))
    run.go()
    assert run.trained == 20
    assert {run.answers[client] for client in run.names[2:]} == {10}


def test_a_repeated_vote_is_made_up_for_by_noise_and_leaves_the_spare_turn():
    run = PaidRun(rounds=10, clients=3, vote=True)
    for round in SELECTION, 4:
        run.faults.append(Outage(["database-1"], in_round(round), length=8, order=Close))
    run.go()
    assert extras(run) == {2}
    assert run.trained == 10
    assert run.coordinator.noise_factor == pytest.approx(math.sqrt(0.9 / 0.8))
    assert all(map(run.within_budget, run.names))


def test_a_run_without_faults_gets_no_more_noise_and_no_warning(warnings):
    run = PaidRun(rounds=3, clients=5, per_round=3, vote=True)
    run.go()
    assert run.coordinator.noise_factor == 1
    assert warnings == []


def test_the_loss_of_the_last_spare_turn_is_reported_before_the_next_attempt(warnings):
    run = PaidRun(rounds=5, clients=3)
    run.faults.append(Outage(["client-2"], in_round(2)))
    stop(run)
    assert [line for line in warnings if "spare" in line] == [
        "The spare turns of privacy.epsilon=8 are gone. The budget still covers 4 rounds, "
        "and the run has 4 to go"
    ]


def test_a_client_whose_own_count_is_higher_is_believed_before_anyone_pays():
    first = PaidRun(rounds=3, clients=3)
    first.go()
    second = PaidRun(rounds=1, clients=3)
    second.sandbox._states["client-0"] = first.sandbox._states["client-0"]
    second.go()
    assert second.coordinator.events.skipped_rounds == 1
    assert second.answers.total() == 0


def test_an_empty_selection_in_the_journal_is_made_again():
    run = PaidRun(rounds=1, clients=3, vote=True)
    run.faults.append(Outage(DATABASES, in_round(SELECTION), order=Deal))
    stop(run)
    run.sandbox.journal.add_privacy(Selected(pack_rows(np.zeros(0, np.uint32)).data))
    mend_and_resume(run)
    assert len(selected_rows(run.sandbox.journal, run.setup)) > 0


@pytest.mark.parametrize("seed", range(16))
def test_random_schedules_keep_to_the_budget_and_the_stated_costs(seed):
    verdict, _ = run_schedule(seed)
    assert verdict == "right"


def test_the_schedules_notice_a_blind_retry(monkeypatch):
    monkeypatch.setattr(PaidSum, "_rehearse", no_rehearsal)
    verdict, _ = run_schedule(seed=80)
    assert verdict == "a healthy client has paid too much for the faults"
