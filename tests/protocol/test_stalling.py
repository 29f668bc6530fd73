"""No liar within A, and no single client, holds the others up."""

import numpy as np
import pytest
from msgspec.structs import replace

from flwr_fsl import RunStoppedError
from flwr_fsl.protocol.batch import pack_rows
from flwr_fsl.protocol.messages import (
    Answer,
    Blob,
    Deal,
    EnvelopeKind,
    Install,
    Outcome,
    Problem,
    ProblemKind,
    Reply,
    Route,
    Seed,
    Serve,
    Status,
    database_address,
)
from tests.protocol.test_faults import make_liars
from tests.rig import Rig, is_write

NO = Problem(ProblemKind.FAILED, "no")


def misbehave(rig, party, change):
    """`change(task, reply)` gives what that party says."""
    rig.after = lambda p, request, reply: change(request.tasks[0], reply) if p == party else reply


def each_outcome(reply, **changes):
    return replace(reply, outcomes=tuple(replace(o, **changes) for o in reply.outcomes))


@pytest.mark.parametrize("parameters", [{"D": 4, "N": 6}, {"N": 6}, {}], ids=str)
def test_a_liar_that_serves_nothing_and_drags_out_its_repairs_does_not_block_the_export(parameters):
    def stall(task, reply):
        if isinstance(task.order, Serve):
            return Reply((Outcome(problem=NO),), Status())
        if isinstance(task.order, Install) and task.tag.attempt % 3:
            return Reply((Outcome(problem=NO, silent=tuple(task.order.pieces)[:1]),), Status())
        return reply

    for liar in range(Rig(A=1, **parameters).setup.parameters.N):
        rig = Rig(A=1, clients=4, **parameters)
        rig.train()
        misbehave(rig, database_address(liar), stall)
        rig.assert_model(1)
        assert rig.events.repairs <= 6


def test_two_that_serve_nothing_do_block_it_where_a_is_one():
    rig = Rig(A=1, D=4, N=6)
    rig.train()
    rig.lose([0, 1])
    with pytest.raises(RunStoppedError, match="5 databases must be up to date, but 4 are"):
        rig.assert_model(1)


def claims_damage(task, reply):
    everything = pack_rows(np.arange(6))
    return each_outcome(reply, damaged=everything) if isinstance(task.order, Deal) else reply


@pytest.mark.parametrize(
    "lie",
    [
        claims_damage,
        lambda task, reply: replace(reply, status=Status()),
        lambda task, reply: replace(
            reply, status=Status(None, reply.status and reply.status.applied)
        ),
    ],
    ids=["damaged", "empty", "stale"],
)
def test_a_liar_is_repaired_ever_more_rarely_and_reported(lie, warnings):
    rig = Rig(A=1, clients=3)
    misbehave(rig, "database-0", lie)
    rig.train(16)
    assert rig.events.repairs == 5
    assert any("Database 0 keeps asking for repairs" in text for text in warnings)
    rig.assert_model(16)


def test_liars_that_say_nothing_do_not_stop_training():
    rig = Rig(A=2, clients=4)
    assert rig.setup.parameters.quorum > rig.setup.parameters.N - 2
    rig.lose([3, 4])
    rig.train(2)
    rig.assert_model(2)


def test_a_liar_that_lies_to_the_owner_alone_is_named():
    rig = Rig(A=1)
    rig.train()
    make_liars(rig, [2], "noise", EnvelopeKind.READ)
    rig.assert_model(1)
    assert rig.events.liars == [2]


@pytest.mark.parametrize("accused", [(0,), (0, 1, 2)])
def test_one_client_gets_no_database_named_and_two_do(accused, warnings):
    rig = Rig(A=1)
    misbehave(rig, "client-0", lambda _, reply: each_outcome(reply, outvoted=accused))
    rig.train(2)
    assert rig.events.liars == [] and any("client-0 says that database 0" in w for w in warnings)
    rig.assert_model(2)
    misbehave(rig, "client-1", lambda _, reply: each_outcome(reply, outvoted=(0,)))
    rig.train()
    assert rig.events.liars == [0]


def test_a_client_that_returns_under_a_new_address_is_no_second_witness():
    rig = Rig(A=1, clients=5)
    for accuser, other in ("client-0", "client-1"), ("client-1", "client-0"):
        misbehave(rig, accuser, lambda _, reply: each_outcome(reply, outvoted=(2,)))
        rig.lose([other])
        rig.train()
    assert rig.events.liars == []


def test_a_client_that_keeps_one_database_out_of_each_write_does_not_stop_the_run():
    rig = Rig(A=1, clients=4)

    def before(party, request):
        (task,), roster = request.tasks, rig.coordinator.roster
        victim = database_address(next(filter(roster.is_current, roster.everyone)))
        if party == victim and task.tag.phase == "write":
            inbox = [e for e in task.inbox if (e.kind, e.sender) != (EnvelopeKind.PAD, "client-0")]
            return replace(request, tasks=(replace(task, inbox=tuple(inbox)),))
        return request

    rig.before = before
    rig.train(12)
    rig.restart()
    rig.assert_model(12)


def spoil(step, change):
    def spoilt(task, reply):
        (outcome,) = reply.outcomes
        outbox = [new for e in outcome.outbox for new in (change(e) if e.kind is step else [e])]
        return each_outcome(reply, outbox=tuple(outbox))

    return spoilt


def emptied(envelope):
    return [replace(envelope, body=Blob())]


def one_for_each(envelope):
    """Each database gets another body, all of them well formed."""
    data = envelope.body.data
    return [
        replace(envelope, receivers=(receiver,), body=Blob(bytes([number]) + data[1:]))
        for number, receiver in enumerate(envelope.receivers)
    ]


def says(kind):
    return lambda _, reply: Reply((Outcome(problem=Problem(kind, "so it says")),))


FAULTS = {
    "accuses a database that is not there": lambda _, r: each_outcome(r, outvoted=(0, 900)),
    "no outcome": lambda _, reply: Reply(),
    "an empty answer": spoil(EnvelopeKind.ANSWER, emptied),
    "an empty pad": spoil(EnvelopeKind.PAD, emptied),
    "no pad": spoil(EnvelopeKind.PAD, lambda envelope: []),
    "another pad for each": spoil(EnvelopeKind.PAD, one_for_each),
    **{f"says {kind}": says(kind) for kind in ProblemKind},
}


@pytest.mark.parametrize("A", [0, 1])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_client_is_left_out_and_reported(fault, A, warnings):
    rig = Rig(A=A, clients=4)
    misbehave(rig, "client-1", lambda t, r: FAULTS[fault](t, r) if t.tag.phase == "write" else r)
    assert "client-1" not in rig.train(2).clients
    assert rig.events.liars == [] and any("leaves out client-1" in text for text in warnings)
    rig.assert_model(2, without=["client-1"])


@pytest.mark.parametrize("A", [0, 1])
@pytest.mark.parametrize(
    "fault",
    [
        spoil(EnvelopeKind.ROUTED, one_for_each),
        spoil(EnvelopeKind.SHARE, emptied),
        says(ProblemKind.DISAGREEMENT),
    ],
)
def test_a_faulty_router_is_replaced_within_the_attempt(fault, A):
    rig = Rig(A=A, clients=4)
    misbehave(
        rig, "client-2", lambda task, r: fault(task, r) if isinstance(task.order, Route) else r
    )
    assert rig.train().clients == rig.names
    assert rig.events.router_replacements and not (rig.events.retries or rig.events.liars)
    rig.assert_model(1)


def test_a_client_that_seeds_badly_is_left_out():
    rig = Rig(A=1)
    misbehave(rig, "client-0", spoil(EnvelopeKind.FACTOR, emptied))
    assert rig.train().clients == rig.names[1:]
    assert any(isinstance(r.tasks[0].order, Seed) for _, r, _ in rig.sandbox.transcript)


@pytest.mark.parametrize(("mistaken", "stops"), [(1, False), (3, False), (4, True)])
def test_a_mistake_stops_the_run_only_if_half_of_the_clients_make_it(mistaken, stops):
    rig = Rig(clients=8)
    rig.after = lambda party, request, reply: (
        says(ProblemKind.MISTAKE)(None, reply)
        if party in rig.names[:mistaken] and is_write(request, Answer)
        else reply
    )
    if stops:
        with pytest.raises(RunStoppedError, match="client-0: so it says"):
            rig.train()
    else:
        assert rig.train().clients == rig.names[mistaken:]
