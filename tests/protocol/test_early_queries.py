"""Queries for own rows that travel with the union's answers."""

import numpy as np
import pytest
from msgspec.structs import replace

from flwr_fsl.protocol.binding import Binding
from flwr_fsl.protocol.messages import (
    Answer,
    Close,
    Deal,
    EnvelopeKind,
    Fetch,
    Phase,
    Query,
    Segment,
    Setup,
    database_address,
    database_index,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.transfers import early_query
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker
from tests.protocol.test_guards import paused_at, refusal
from tests.protocol.test_own_rows import OWN, bit_means, seen_values
from tests.protocol.test_stalling import emptied, misbehave, one_for_each, spoil
from tests.rig import Rig, with_order


def client_exchanges_of_round_2(rig):
    """The orders of each exchange with clients, in a round whose union has travelled ahead."""
    rig.coordinator.train(lambda *_: rig.names, another=True)
    exchange = rig.exchange
    seen = []

    def noting(requests):
        party, request = next(iter(requests.items()))
        if database_index(party) is None:
            seen.append(type(request.tasks[0].order).__name__)
        return exchange(requests)

    rig.exchange = noting
    rig.coordinator.train(lambda *_: rig.names, another=True)
    rig.assert_model(2)
    return seen


def test_a_round_takes_two_exchanges_with_the_clients():
    assert client_exchanges_of_round_2(Rig(**OWN)) == ["Answer", "Route"]


def test_it_takes_three_with_late_queries(late_queries):
    assert client_exchanges_of_round_2(Rig(**OWN)) == ["Query", "Answer", "Route"]


@pytest.mark.parametrize(("rows", "early"), [(1_000_000, True), (10_000_000, False)])
def test_queries_are_late_where_the_table_would_make_them_large(rows, early):
    setup = Setup("model", Parameters.resolve(), (Segment(rows, 33), Segment(10**8, 1)))
    assert early_query.pays(setup, bounds=(500, 0)) == early


def queries(rig):
    """The body of every query that a dealer was asked to answer."""
    inboxes = (request.tasks[0].inbox for _, request, _ in rig.sent(Fetch))
    return [e.body.data for inbox in inboxes for e in inbox if e.kind is EnvelopeKind.QUERY]


def test_no_query_serves_twice_even_with_the_same_dealers():
    rig = Rig(**OWN)
    seen = seen_values(rig)
    # The attempt ends when the clients have read, and the next has the same dealers.
    misbehave(rig, "client-1", spoil(EnvelopeKind.POINTS, emptied))
    rig.train(2)
    first, second = (request.tasks[0].order.plan for _, request, _ in rig.sent(Fetch)[:4:2])
    assert first.dealers == second.dealers and first.round == second.round
    assert len(set(queries(rig))) == len(queries(rig))
    assert first.early_queries and not second.early_queries
    rows, values = seen[1, "client-0"]
    assert np.array_equal(values, rig.initial[rows])


def test_a_write_whose_dealers_are_not_the_unions_asks_for_queries_at_no_retry():
    rig = Rig(**OWN)
    rig.coordinator.train(lambda *_: rig.names, another=True)
    assert not rig.sent(Query)
    (dealer,), _ = rig.coordinator._next_round.retries.early_queries.dealers
    rig.lose([dealer])
    rig.coordinator.settle(rig.names)
    assert rig.train().clients == rig.names
    assert len(rig.sent(Query)) == len(rig.names) and rig.events.retries == 0
    rig.assert_model(2)


@pytest.mark.parametrize("A", [0, 1])
@pytest.mark.parametrize("change", [emptied, lambda envelope: []])
def test_a_client_with_a_bad_early_query_is_left_out(change, A):
    rig = Rig(A=A, clients=4, **OWN)
    misbehave(rig, "client-1", spoil(EnvelopeKind.QUERY, change))
    assert set(rig.names) - set(rig.train().clients) == {"client-1"}
    assert rig.events.liars == []


def test_a_client_cannot_give_a_teams_members_different_early_queries():
    rig = Rig(A=1, clients=4, **OWN)
    misbehave(rig, "client-1", spoil(EnvelopeKind.QUERY, one_for_each))
    assert "client-1" not in rig.train().clients


def test_a_client_refuses_the_replies_to_a_query_that_it_has_replaced():
    rig, request = paused_at(Answer, "client-0", **OWN)
    saved = dict(rig.sandbox._states)
    union = next(r for party, r, _ in rig.sandbox.transcript if party == "client-0")
    (task,) = union.tasks
    again = replace(task, tag=replace(task.tag, attempt=task.tag.attempt + 100))
    assert refusal(rig, "client-0", replace(union, tasks=(again,))) is None
    assert "another query" in refusal(rig, "client-0", request)
    rig.sandbox._states.update(saved)
    assert refusal(rig, "client-0", request) is None


def test_a_client_sends_no_late_query_under_a_plan_of_early_ones():
    rig, request = paused_at(Answer, "client-0", **OWN)
    (task,) = request.tasks
    query = replace(request, tasks=(replace(task, order=Query(task.order.plan)),))
    assert "with the union" in refusal(rig, "client-0", query)


def test_an_early_query_opens_only_in_its_session_and_round_and_for_its_dealers():
    rig = Rig(**OWN)
    rig.train()
    union = next(r for party, r, _ in rig.sandbox.transcript if party == "client-0")
    dealer, fetch, _ = rig.sent(Fetch)[0]
    (task,) = fetch.tasks

    def meaning(request):
        return Binding(request, request.tasks[0]).of(EnvelopeKind.QUERY, "client-0", dealer)

    def with_tag(**changes):
        return replace(fetch, tasks=(replace(task, tag=replace(task.tag, **changes)),))

    def with_plan(**changes):
        return with_order(fetch, plan=replace(task.order.plan, **changes))

    assert meaning(fetch) == meaning(union)
    others = [
        with_tag(session="another"),
        with_tag(round=2),
        with_plan(round=2),
        with_plan(dealers=task.order.plan.dealers[::-1]),
        with_plan(bounds=(3,)),
        with_plan(early_queries=False),
        replace(fetch, setup=replace(fetch.setup, model="another")),
    ]
    assert meaning(union) not in map(meaning, others)


def early_views(rows, runs=60):
    """By dealer: the queries that one client with these rows sends it, in many attempts."""
    setup = Setup("model", Parameters.resolve(min_clients=2), (Segment(200, 1),))
    worker = ScriptedWorker({1: (np.uint32(rows), np.zeros((len(rows), 1)))})
    sandbox = Sandbox(setup, {"client-0": worker, "client-1": worker})
    sandbox.bounds = (60,)
    coordinator = sandbox.coordinator()
    sandbox.share(coordinator, np.zeros((200, 1)))
    coordinator.train(lambda *_: list(sandbox.workers))
    request = next(r for party, r, _ in sandbox.transcript if party == "client-0")
    (task,) = request.tasks
    assert task.tag.phase is Phase.UNION

    views = {database_address(dealer): [] for (dealer,) in task.order.plan.dealers}
    for _ in range(runs):
        del sandbox._states["client-0"]
        for envelope in sandbox.deliver("client-0", request).outcomes[0].outbox:
            if envelope.kind is EnvelopeKind.QUERY:
                views[envelope.receivers[0]].append((envelope.body.data,))
    return list(views.values())


def dealers_that_tell_apart():
    """For each dealer, whether any bit that it gets is far likelier with some rows than others."""
    pairs = zip(early_views([3]), early_views(list(range(10, 60))), strict=True)
    # Two means of 60 fair bits differ by 0.65 less than once in 10¹².
    return [bool((np.abs(bit_means(few) - bit_means(many)) > 0.65).any()) for few, many in pairs]


def test_an_early_query_shows_neither_dealer_the_rows():
    assert dealers_that_tell_apart() == [False, False]


def test_it_would_with_subsets_that_are_not_random(monkeypatch):
    monkeypatch.setattr(early_query, "draw_subsets", lambda seed, size: np.zeros(size, np.uint8))
    assert dealers_that_tell_apart() == [False, True]


@pytest.mark.parametrize("order", [Deal, Fetch, Close])
def test_a_dealer_that_is_lost_after_the_queries_costs_no_client(order):
    rig = Rig(**OWN)
    rig.lose([1], order, times=1)
    assert rig.train().clients == rig.names
    assert len(rig.sent(Query)) == len(rig.names)
    rig.assert_model(1)
