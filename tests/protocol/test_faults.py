"""Each fault alone, injected between the parties, and then random mixtures of them."""

from typing import get_args

import numpy as np
import pytest
from msgspec.structs import replace

from experiments import schedules
from flwr_fsl import RunStoppedError
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.experiment.config.fault_settings import Faults, Lie
from flwr_fsl.experiment.faults.liar import Liar
from flwr_fsl.protocol.batch import unpack_rows
from flwr_fsl.protocol.messages import (
    Answer,
    Carry,
    Close,
    Deal,
    EnvelopeKind,
    Install,
    Open,
    Phase,
    Problem,
    ProblemKind,
    Reply,
    Route,
    Serve,
    Status,
    database_address,
    database_index,
)
from flwr_fsl.protocol.parameters import Parameters
from tests.rig import Rig, is_write


def make_liars(rig, liars, lie, step=None):
    """With a step, they lie in that step's envelopes only."""
    memory = {}

    def after(party, request, reply):
        if (index := database_index(party)) not in liars:
            return reply
        honest = type("Honest", (), {"handle": lambda self, request: reply})()
        if step is None or any(e.kind is step for o in reply.outcomes for e in o.outbox):
            lied = Liar(honest, lie, 0, index, memory).handle(request)
            if step is None:
                return lied
            (true,), (false,) = reply.outcomes, lied.outcomes
            outbox = [e for e in true.outbox if e.kind is not step] + [
                e for e in false.outbox if e.kind is step
            ]
            return replace(reply, outcomes=(replace(true, outbox=tuple(outbox)),))
        return reply

    rig.after = after


def test_a_client_lost_between_the_phases_is_left_out_but_still_counted():
    rig = Rig()
    rig.lose(["client-4"], Answer)
    assert "client-4" not in rig.train().clients
    rig.assert_model(1, without=["client-4"])
    assert rig.events.client_dropouts == 1


def test_a_late_answer_reaches_no_database():
    rig = Rig()
    rig.after = lambda party, request, reply: (
        None if party == "client-4" and is_write(request, Answer) else reply
    )
    rig.train()
    rig.assert_model(1, without=["client-4"])
    senders = {
        e.sender for _, request, _ in rig.sent((Close, Open)) for e in request.tasks[0].inbox
    }
    assert senders == set(rig.names) - {"client-4"}


@pytest.mark.parametrize("times", [1, 4, 20])
def test_lost_routers_are_replaced_and_none_serves_two_groups(times):
    rig = Rig()
    rig.lose(rig.names, Route, times)
    rig.train()
    rig.assert_model(1)
    assert rig.events.router_replacements == times
    served = {(party, r.tasks[0].tag, r.tasks[0].order.group) for party, r, _ in rig.sent(Route)}
    assert len(served) == len({(party, tag) for party, tag, _ in served})


@pytest.mark.parametrize("order", [Deal, Close, Open])
@pytest.mark.parametrize("database", range(4))
def test_a_database_that_drops_out_in_a_write_comes_back_and_is_repaired(order, database):
    rig, gone = Rig(), []

    def before(party, request):
        if party == database_address(database) and (gone or is_write(request, order)):
            return gone.append(request)
        return request

    rig.before = before
    rig.train(2)
    assert rig.events.database_dropouts == 1
    rig.restart()
    assert rig.events.repairs == 1
    rig.assert_model(2)
    assert all(worker.trained == [1, 2] for worker in rig.workers.values())


def test_a_repeated_phase_has_fresh_masks():
    rig = Rig()
    rig.lose([1], Close, times=1)
    rig.train()
    answers = [
        reply.outcomes[0].outbox[0].body
        for party, _, reply in rig.sent(Answer)
        if party == "client-0"
    ]
    assert len(answers) == 2
    first, second = (np.frombuffer(answer.data, np.uint32) for answer in answers)
    assert not (first == second).any()


def test_a_stale_database_serves_nothing_and_gets_only_the_rows_that_it_missed():
    rig = Rig()
    rig.lose([0])
    rig.train()
    _, request, _ = rig.sent(Deal)[0]
    reading = replace(request.tasks[0].order.plan.reading, readers=(0, 1, 2))
    task = replace(request.tasks[0], order=Serve(reading, ("client-0",)))
    reply = rig.sandbox.deliver(
        "database-0", replace(request, head=rig.coordinator.roster.head, tasks=(task,))
    )
    assert "stale" in reply.outcomes[0].problem.text and not reply.outcomes[0].outbox

    rig.sandbox.transcript.clear()
    rig.restart()
    carried = {
        party: unpack_rows(request.tasks[0].order.reading.rows, rig.setup).tolist()
        for party, request, _ in rig.sandbox.transcript
        if isinstance(request.tasks[0].order, Carry)
    }
    assert list(carried.values()) == [[0], [1], [2], [3]]


def test_a_repair_goes_round_a_carrier_whose_envelope_is_lost():
    rig = Rig()
    rig.sandbox.destroy(2)

    def before(party, request):
        task = request.tasks[0]
        if isinstance(task.order, Install):
            inbox = tuple(envelope for envelope in task.inbox if envelope.sender != "client-0")
            return replace(request, tasks=(replace(task, inbox=inbox),))
        return request

    rig.before = before
    rig.train()
    assert rig.events.repairs == 1
    rig.assert_model(1)


@pytest.mark.parametrize(
    ("lost", "order", "reason"),
    [
        ([0, 1], object, "no quorum"),
        ([0, 1], Open, "must stage|no quorum"),
        ([f"client-{i}" for i in range(4)], Answer, "min_clients=3"),
        ([f"client-{i}" for i in range(6)], Route, "routers all failed"),
    ],
)
def test_a_round_that_cannot_be_done_stops_the_run_and_writes_nothing(lost, order, reason):
    rig = Rig()
    rig.train()
    rig.lose(lost, order)
    with pytest.raises(RunStoppedError, match=reason):
        rig.train()
    rig.restart()
    rig.assert_model(1)
    rig.train()
    rig.assert_model(2)


@pytest.mark.parametrize("A", [0, 1])
def test_a_crash_of_the_coordinator_at_any_request_leaves_whole_rounds(A):
    for moment in range(0, 200, 3):
        rig, count = Rig(A=A, clients=4), iter(range(10**6))

        def before(party, request, count=count, moment=moment):
            if next(count) == moment:
                raise KeyboardInterrupt
            return request

        rig.before = before
        try:
            rig.train(2)
        except KeyboardInterrupt:
            rig.restart()
            rig.assert_model(len(rig.sandbox.journal.entries) - 1)
        else:
            assert moment > 50
            break


@pytest.mark.parametrize("lie", get_args(Lie))
@pytest.mark.parametrize(("A", "liars"), [(1, [1]), (2, [2, 3])])
def test_liars_change_nothing_and_are_named(lie, A, liars):
    rig = Rig(A=A)
    make_liars(rig, liars, lie)
    rig.train()
    rig.sandbox.destroy(0)
    rig.train(2)
    rig.assert_model(3)
    assert rig.events.repairs >= 1
    assert rig.events.liars == ([] if lie == "stall" else liars)  # Stalling sends no wrong value.


@pytest.mark.parametrize(
    "step",
    [
        EnvelopeKind.MULTIPLIER,
        EnvelopeKind.READ,
        EnvelopeKind.SUM,
        EnvelopeKind.CLOSING,
        EnvelopeKind.HELP,
    ],
)
@pytest.mark.parametrize("lie", ["noise", "symbol"])
def test_a_lie_in_one_step_alone_is_caught(step, lie):
    rig = Rig(A=1, N=6)
    make_liars(rig, [3], lie, step)
    rig.sandbox.destroy(0)
    # A sum goes to one router a round, and a name takes two witnesses.
    rig.train(2)
    assert rig.events.liars == [3]
    rig.assert_model(2)


def test_without_redundancy_the_same_lie_does_change_the_model():
    """The control: it is A that stops these liars."""
    rig = Rig(A=0)
    make_liars(rig, [1], "noise", EnvelopeKind.READ)
    rig.train()
    rig.restart()
    assert not np.array_equal(rig.sandbox.model(rig.coordinator), rig.expected(1))


def test_a_liar_that_keeps_its_old_shares_is_outvoted():
    rig = Rig(A=1)
    store = rig.sandbox.stores[2]
    old, read = store.read(np.arange(6, dtype=np.uint32), 6), store.read
    store.read = lambda rows, planes: type(old)(
        rows, read(rows, planes).versions, old.planes[:, rows]
    )
    rig.train(2)
    rig.assert_model(2)
    assert rig.events.liars == [2]


@pytest.mark.parametrize(
    "step", [EnvelopeKind.READ, EnvelopeKind.SUM, EnvelopeKind.CLOSING, EnvelopeKind.MULTIPLIER]
)
def test_more_liars_than_a_stop_the_run_and_nothing_is_written(step):
    rig = Rig(A=1)
    make_liars(rig, [1, 2], "noise", step)
    with pytest.raises(RunStoppedError, match="disagree beyond what A=1"):
        rig.train()
    rig.restart()
    rig.assert_model(0)


def test_a_liar_cannot_lock_the_model_away_by_denying_a_commit():
    rig = Rig(A=1, D=4)
    rig.lose([6])
    rig.train()
    rig.before = lambda party, request: request
    refusal = Problem(ProblemKind.FAILED, "no")
    rig.after = lambda party, _, reply: (
        Reply(tuple(replace(o, outbox=(), problem=refusal) for o in reply.outcomes), Status())
        if party == "database-0"
        else reply
    )
    rig.train()
    rig.assert_model(2)


def test_a_replaced_liar_does_not_count_against_a_after_a_resume():
    rig = Rig(A=1)
    for liar in 2, 4:
        make_liars(rig, [liar], "noise")
        rig.train()
        rig.restart()
    assert rig.events.liars == [2, 4]
    rig.assert_model(2)


def test_example_counts_are_weighed_only_until_they_prove_steady():
    rig = Rig()
    for worker in rig.workers.values():
        worker.counts_first = False
    rig.train(2)
    for worker in rig.workers.values():
        worker.examples = 5
    rig.train(3)
    weighed = {
        task.tag.round
        for _, r, _ in rig.sandbox.transcript
        for task in r.tasks
        if task.tag.phase is Phase.WEIGH
    }
    assert (weighed, rig.events.retries) == ({1, 4}, 1)
    rig.assert_model(5)


@pytest.mark.parametrize("seed", range(50))
def test_random_schedules_match_the_plaintext_oracle(seed):
    assert schedules.run_schedule(seed)[0] == "right"


def test_the_oracle_notices_an_error_in_the_last_place(monkeypatch):
    weigh = FixedPoint.weigh
    monkeypatch.setattr(FixedPoint, "weigh", lambda self, x, w, u: weigh(self, x, w, u + 1))
    assert schedules.run_schedule(0, Parameters.resolve(), Faults())[0] == "wrong model"


@pytest.mark.parametrize("key", ["client_dropout", "late", "router_dropout", "database_dropout"])
def test_a_fault_that_never_ends_stops_the_run(key):
    assert schedules.run_schedule(1, Parameters.resolve(), Faults(**{key: 1}))[0] == "stopped"
