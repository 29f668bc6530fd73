"""What roles refuse, whatever the coordinator asks. Each test first shows the honest case pass."""

import pytest
from msgspec.structs import replace

from flwr_fsl.protocol.messages import Answer, Close, Commit, Deal, EnvelopeKind, Install
from tests.rig import Rig, is_write, with_order


def paused_at(order, party, **parameters):
    """A round stopped just before `party` gets this order. Returns the rig and the request."""
    rig, held = Rig(**parameters), []

    def before(receiver, request):
        if receiver == party and is_write(request, order):
            held.append(request)
            raise InterruptedError
        return request

    rig.before = before
    with pytest.raises(InterruptedError):
        rig.train()
    return rig, held[0]


def refusal(rig, party, request):
    (outcome,) = rig.sandbox.deliver(party, request).outcomes
    assert bool(outcome.problem) != bool(outcome.outbox)
    return outcome.problem and outcome.problem.text


@pytest.mark.parametrize("A", [0, 1])
def test_a_dealer_closes_its_masks_for_one_set_only(A):
    rig, request = paused_at(Close, "database-1", A=A)
    first, *others = request.tasks[0].order.groups
    assert refusal(rig, "database-1", request) is None
    assert refusal(rig, "database-1", request) is None  # as for a new router
    assert "other clients" in refusal(
        rig, "database-1", with_order(request, groups=(first[1:], *others))
    )


@pytest.mark.parametrize("group", [("client-0", "client-3"), ("client-0", "client-3", "client-0")])
def test_a_dealer_never_closes_for_fewer_than_min_clients(group):
    rig, request = paused_at(Close, "database-1")
    few = with_order(request, groups=(group, (), ()), routers={0: "client-0"})
    assert "min_clients" in refusal(rig, "database-1", few)
    assert refusal(rig, "database-1", request) is None


def test_nobody_routes_two_groups():
    rig, request = paused_at(Close, "database-1")
    first = request.tasks[0].order.routers[0]
    assert "two groups" in refusal(
        rig, "database-1", with_order(request, routers={0: first, 1: first})
    )
    assert refusal(rig, "database-1", request) is None
    assert "two groups" in refusal(rig, "database-1", with_order(request, routers={1: first}))


@pytest.mark.parametrize(("order", "party"), [(Deal, "database-1"), (Answer, "client-0")])
def test_nobody_joins_an_attempt_twice(order, party):
    rig, request = paused_at(order, party)
    assert refusal(rig, party, request) is None
    assert "already" in refusal(rig, party, request)


@pytest.mark.parametrize("dealers", [((1,),), ((1,), (1,)), ((1,), ()), ((1,), (9,))])
def test_a_client_refuses_fewer_dealers_than_j_demands(dealers):
    rig, request = paused_at(Answer, "client-0")
    weak = with_order(request, plan=replace(request.tasks[0].order.plan, dealers=dealers))
    assert "do not fit J" in refusal(rig, "client-0", weak)
    assert refusal(rig, "client-0", request) is None


def test_a_client_reports_on_no_finer_arrays_than_its_model_has():
    rig, request = paused_at(Answer, "client-0")
    finer = with_order(request, plan=replace(request.tasks[0].order.plan, arrays=(1,) * 24))
    assert "not the model's" in refusal(rig, "client-0", finer)
    assert refusal(rig, "client-0", request) is None


def test_shares_of_other_rows_are_not_taken_for_the_unions():
    rig, request = paused_at(Answer, "client-0")
    plan = request.tasks[0].order.plan
    other = replace(plan.reading, readers=plan.reading.readers[::-1])
    assert "disagree" in refusal(
        rig, "client-0", with_order(request, plan=replace(plan, reading=other))
    )
    assert refusal(rig, "client-0", request) is None


def test_the_first_sharing_cannot_replace_a_trained_model():
    rig = Rig()
    party, load, _ = next(
        entry for entry in rig.sandbox.transcript if isinstance(entry[1].tasks[0].order, Install)
    )
    (task,) = load.tasks

    def anew(session, **changes):
        order, tag = replace(task.order, **changes), replace(task.tag, session=session)
        return replace(load, tasks=(replace(task, tag=tag, order=order),))

    assert rig.sandbox.deliver(party, anew("a")).outcomes[0].problem is None
    rig.train()
    rig.restart()
    status = rig.sandbox.stores[0].status()
    # Nor can any install first make the store look untrained.
    for initial, head in (False, None), (False, Commit(0, "x")), (True, None):
        for pieces in {}, task.order.pieces:
            reset = anew("b", pieces=pieces, completes=Commit(0, "x"), initial=initial)
            assert refusal(rig, party, replace(reset, head=head))
    assert "trained model" in refusal(rig, party, anew("c"))
    assert rig.sandbox.stores[0].status() == status


def test_masks_are_forgotten_once_their_round_is_committed():
    rig = Rig()
    rig.train()
    party, close, _ = rig.sent(Close)[1]
    assert refusal(rig, party, close) is None
    rig.restart()
    assert "did not see" in refusal(rig, party, close)


def test_no_secret_shows_in_a_repr():
    rig = Rig()
    rig.train()
    masks = [
        e.body.data
        for _, _, r in rig.sent(Deal)
        for e in r.outcomes[0].outbox
        if e.kind is EnvelopeKind.MASK
    ]
    shown = repr(rig.sandbox.transcript)
    assert masks and "Envelope" in shown
    assert not any(repr(mask)[2:-1] in shown or mask.hex() in shown for mask in masks)


@pytest.mark.parametrize("randomness", ["seeded", "full"])
@pytest.mark.parametrize("A", [0, 1])
def test_no_random_token_is_ever_used_twice(randomness, A):
    steps, tokens = (
        (
            EnvelopeKind.MASK,
            EnvelopeKind.PAD,
            EnvelopeKind.FACTOR if A else EnvelopeKind.MULTIPLIER,
        ),
        [],
    )
    for _ in range(2):
        rig = Rig(A=A, randomness=randomness)
        rig.lose([1, 2], Close, times=1 + A)
        rig.train(2)
        sent = (
            e for _, _, reply in rig.sandbox.transcript for o in reply.outcomes for e in o.outbox
        )
        tokens += [envelope.body.data for envelope in sent if envelope.kind in steps]
    assert len(set(tokens)) == len(tokens) > 100
    assert (min(map(len, tokens)) >= 32) == (randomness == "seeded")


@pytest.mark.parametrize("newcomer", [True, False])
def test_the_union_shows_no_example_count_unless_it_covers_every_client(newcomer):
    rig = Rig()
    rig.workers["client-0"].counts_first = not newcomer
    rig.train()
    opened = next(
        o.opened for _, _, reply in rig.sandbox.transcript for o in reply.outcomes if o.opened
    )
    assert (int.from_bytes(opened.tally.data[:8], "little") > 2**20) == newcomer
