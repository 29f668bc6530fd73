"""The transfer in which a client reads and writes only its own rows."""

from typing import get_args

import numpy as np
import pytest
from msgspec.structs import replace

from flwr_fsl.coding import point_sums
from flwr_fsl.coding.bins import Bins
from flwr_fsl.coding.point_functions import FixedKeyHash
from flwr_fsl.experiment.config.fault_settings import Lie
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.messages import (
    Answer,
    Blob,
    Close,
    Deal,
    EnvelopeKind,
    Fetch,
    Query,
    Route,
    Segment,
    Setup,
    database_address,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.protocol.roles.client import ClientState
from flwr_fsl.protocol.transfers import retrieval
from flwr_fsl.protocol.transfers.kinds import transfer_of
from flwr_fsl.protocol.transfers.retrieval import Retrieval
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker
from tests.protocol.test_faults import make_liars
from tests.protocol.test_guards import paused_at, refusal
from tests.protocol.test_stalling import emptied, misbehave, one_for_each, spoil
from tests.protocol.writes import prefer
from tests.rig import Rig, is_write, with_order

OWN = {"bounds": (2,)}


def seen_values(rig):
    """Has each worker note the values that it is given."""
    seen = {}
    for name, worker in rig.workers.items():

        def train(round, rows, values, examples, name=name, inner=worker.train):
            seen[round, name] = rows, values[0]
            return inner(round, rows, values, examples)

        worker.train = train
    return seen


@pytest.mark.parametrize(
    "parameters", [{}, {"delta": "1/2"}, {"delta": 1, "D": 2}, {"A": 1}], ids=str
)
def test_clients_read_their_rows_and_their_increments_arrive(parameters):
    rig = Rig(**OWN, **parameters)
    seen = seen_values(rig)
    rig.train(2)
    rig.assert_model(2)
    assert len(seen) == 12
    for (round, _), (rows, values) in seen.items():
        assert np.array_equal(values, rig.expected(round - 1)[rows])
    assert not any(
        e.kind is EnvelopeKind.READ for _, r, _ in rig.sent(Answer) for e in r.tasks[0].inbox
    )


@pytest.mark.parametrize("lie", get_args(Lie))
def test_liars_change_nothing_that_clients_read_or_write(lie):
    rig = Rig(A=1, **OWN)
    seen = seen_values(rig)
    make_liars(rig, [2], lie)
    rig.train(2)
    rig.assert_model(2)
    assert all(
        np.array_equal(v, rig.expected(round - 1)[rows]) for (round, _), (rows, v) in seen.items()
    )
    assert set(rig.events.liars) <= {2}


@pytest.mark.parametrize("order", [Deal, Fetch, Close])
@pytest.mark.parametrize("database", [1, 2, 3])
def test_a_lost_dealer_or_reader_costs_an_attempt_and_no_client(order, database):
    rig = Rig(**OWN)
    rig.lose([database], order, times=1)
    assert rig.train().clients == rig.names
    rig.assert_model(1)


@pytest.mark.parametrize("A", [0, 1])
@pytest.mark.parametrize("change", [emptied, one_for_each, lambda envelope: []])
@pytest.mark.parametrize("step", [EnvelopeKind.QUERY, EnvelopeKind.POINTS, EnvelopeKind.ROOT])
@pytest.mark.usefixtures("late_queries")
def test_a_client_with_a_bad_query_or_key_is_left_out(step, change, A):
    rig = Rig(A=A, clients=4, **OWN)
    misbehave(rig, "client-1", spoil(step, change))
    unharmed = (
        change is one_for_each and not A and step is not EnvelopeKind.POINTS
    )  # It has one receiver.
    assert ("client-1" in rig.train().clients) == unharmed and rig.events.liars == []
    if not unharmed:
        rig.assert_model(1, without=["client-1"])


def test_a_reader_that_keeps_its_ciphertext_from_a_dealer_is_passed_over():
    rig = Rig(A=1, **OWN)

    without(rig, lambda party, task, e: (e.kind, e.sender) == (EnvelopeKind.CIPHER, "database-2"))
    rig.train(2)
    rig.assert_model(2)
    assert rig.events.retries == 1


def without(rig, lost):
    """`lost(party, task, envelope)` says which envelopes do not open."""

    def before(party, request):
        (task,) = request.tasks
        kept = tuple(e for e in task.inbox if not lost(party, task, e))
        return replace(request, tasks=(replace(task, inbox=kept),))

    rig.before = before


@pytest.mark.parametrize("liar", range(6))
def test_a_liar_that_reads_and_deals_cannot_choose_who_is_left_out(liar):
    def lost(party, task, envelope):
        if envelope.sender != database_address(liar) or not isinstance(task.order, Fetch | Answer):
            return False
        team = next(team for team in task.order.plan.dealers if liar in team)
        victim = database_address(min(set(team) - {liar}))
        return (envelope.kind, party) in (
            (EnvelopeKind.CIPHER, victim),
            (EnvelopeKind.FETCHED, "client-1"),
        )

    rig = Rig(A=1, N=6, clients=4, **OWN)
    without(rig, lost)
    assert rig.train(2).clients == rig.names
    rig.assert_model(2)


def test_a_reader_that_is_silent_only_when_it_should_serve_is_passed_over():
    rig = Rig(A=1, N=6, clients=4, **OWN)
    rig.lose([2], Deal)
    rig.train()
    rig.assert_model(1)


def test_a_reader_that_leaves_a_client_without_its_key_is_passed_over():
    rig = Rig(A=1, **OWN)
    misbehave(
        rig,
        "database-2",
        spoil(EnvelopeKind.KEY, lambda e: [replace(e, receivers=e.receivers[1:])]),
    )
    rig.train()
    assert 2 not in rig.sent(Query)[0][1].tasks[0].order.plan.reading.readers


def test_a_client_whose_rows_fit_no_bins_sits_the_round_out(monkeypatch, warnings):
    rig, match = Rig(**OWN), Bins.match
    monkeypatch.setattr(Bins, "match", lambda bins, at: None if 0 in at else match(bins, at))
    assert set(rig.names) - set(rig.train().clients) == {"client-0", "client-3"}
    assert any("leaves out client-0" in text and "bins" in text for text in warnings)


def test_a_reader_that_tells_each_dealer_otherwise_needs_no_spare_to_take_its_place():
    rig = Rig(A=1, D=4, **OWN)
    assert (rig.setup.parameters.N, rig.setup.parameters.readers) == (7, 6)
    rig.lose([5])
    make_liars(rig, [1], "split")
    rig.train(2)
    rig.assert_model(2)
    assert any(request.tasks[0].order.liars == (1,) for _, request, _ in rig.sent(Fetch))


def test_nodes_refuse_own_rows_where_two_dealers_are_too_few():
    rig, request = paused_at(Answer, "client-0", J=2)
    plan = request.tasks[0].order.plan
    own = replace(plan, bounds=(2,), group_teams=plan.group_teams[:1])
    assert "J=1" in refusal(rig, "client-0", with_order(request, plan=own))
    assert refusal(rig, "client-0", request) is None


def test_replies_to_two_different_queries_are_not_put_together():
    rig, request = paused_at(Answer, "client-0", **OWN)
    (task,) = request.tasks
    first = next(e for e in task.inbox if e.kind is EnvelopeKind.FETCHED)
    other = replace(first, body=Blob(bytes(8) + first.body.data[8:]))
    mixed = replace(task, inbox=tuple(other if e is first else e for e in task.inbox))
    assert "different queries" in refusal(rig, "client-0", replace(request, tasks=(mixed,)))
    assert refusal(rig, "client-0", request) is None


def dealers_views(rows, increment, runs=60):
    """By dealer: the bits that it gets from one client, and its share of that client's write."""
    setup = Setup("model", Parameters.resolve(N=3, D=2, min_clients=2), (Segment(200, 1),))
    own = ScriptedWorker({1: (np.uint32(rows), np.full((len(rows), 1), increment))})
    everything = ScriptedWorker({1: (np.arange(60, dtype=np.uint32), np.zeros((60, 1)))})
    sandbox, views = Sandbox(setup, {"client-0": own, "client-1": everything}), ([], [])
    sandbox.bounds = (60,)
    coordinator = sandbox.coordinator()
    sandbox.share(coordinator, np.zeros((200, 1)))
    coordinator.train(lambda *_: list(sandbox.workers))
    requests = [
        r for p, r, _ in sandbox.transcript if p == "client-0" and is_write(r, Query | Answer)
    ]
    plan, (task,) = requests[0].tasks[0].order.plan, requests[0].tasks
    transfer = transfer_of(setup, plan)
    shape = transfer.binned_write.shape(task.tag, 0)
    bins = transfer._tables.bins(0)
    for _ in range(runs):
        state = wire.decode(sandbox._states["client-0"], ClientState)
        sandbox._states["client-0"] = wire.encode(replace(state, attempts=Attempts()))
        sent = [e for r in requests for e in sandbox.deliver("client-0", r).outcomes[0].outbox]
        for party, (dealer,) in enumerate(plan.dealers):
            got = {e.kind: e.body.data for e in sent if database_address(dealer) in e.receivers}
            key = got[EnvelopeKind.ROOT], shape.parse(got[EnvelopeKind.POINTS])
            share = point_sums.add_up(shape, bins, party, [key]).astype(np.int64)
            views[party].append(
                (got[EnvelopeKind.QUERY] + got[EnvelopeKind.POINTS] + got[EnvelopeKind.ROOT], share)
            )
    return views


def bit_means(view):
    return np.unpackbits(
        np.stack([np.frombuffer(bits, np.uint8) for bits, *_ in view]), axis=1
    ).mean(0)


def tells_apart(party):
    """Whether any bit of one dealer's view is far likelier with some rows than with others."""
    few, many = dealers_views([3], 0)[party], dealers_views(list(range(10, 60)), 10**6)[party]
    assert len(few[0][0]) == len(many[0][0])
    # Two means of 60 fair bits differ by 0.65 less than once in 10¹².
    return bool((np.abs(bit_means(few) - bit_means(many)) > 0.65).any())


@pytest.mark.parametrize("party", [0, 1])
@pytest.mark.usefixtures("late_queries")
def test_one_dealers_view_does_not_depend_on_the_rows(party):
    assert not tells_apart(party)


@pytest.mark.usefixtures("late_queries")
def test_it_does_with_a_subset_that_is_not_random(monkeypatch):
    monkeypatch.setattr(
        Retrieval, "_subsets", lambda self, seed: np.zeros(sum(self._subset_bytes), np.uint8)
    )
    assert tells_apart(1)


@pytest.mark.usefixtures("late_queries")
def test_it_does_with_a_tree_that_is_not_random(monkeypatch):
    monkeypatch.setattr(FixedKeyHash, "__call__", lambda self, blocks: blocks * np.uint64(0))
    assert tells_apart(0)


@pytest.mark.usefixtures("late_queries")
def test_each_dealers_share_is_uniform_at_every_row_and_the_two_together_show_the_rows():
    first, second = (np.stack([share for _, share in view]) for view in dealers_views([3, 7], 10))
    for shares in first, second:
        assert len(np.unique(shares)) > 0.999 * shares.size
        assert np.abs(shares.mean(axis=0) / 2**31 - 0.5).max() < 0.25
    assert {tuple(np.flatnonzero(total)) for total in (first + second) % (2**31 - 1)} == {(3, 7)}


def holds(rig, receiver, steps, secret):
    bodies = [
        e.body.data
        for p, r, _ in rig.sandbox.transcript
        for e in r.tasks[0].inbox
        if p == receiver and e.kind in steps
    ]
    assert bodies
    return any(word.tobytes() in body for word in secret.ravel() for body in bodies)


@pytest.mark.parametrize("encrypted", [True, False])
def test_a_dealer_gets_no_other_databases_share(encrypted, monkeypatch):
    if not encrypted:
        monkeypatch.setattr(
            retrieval, "words_at", lambda key, s, at, n: np.zeros((len(at), n), np.uint32)
        )
    rig = Rig(**OWN)
    other = rig.sandbox.stored(3)[:, :4]
    rig.train()
    assert holds(rig, "database-1", [EnvelopeKind.CIPHER], other) == (not encrypted)


@pytest.mark.parametrize("write", ["points", "matrices"])
def test_the_router_alone_cannot_add_the_dealers_shares_up(write, monkeypatch):
    prefer(monkeypatch, write)
    rig = Rig(**OWN)
    rig.train()
    ((_, request, _),), (_, close, _) = rig.sent(Route), rig.sent(Close)[0]
    (task,) = request.tasks
    vectors = transfer_of(rig.setup, task.order.plan).routed
    total = vectors.sum(
        vectors.parse(e.body.data) for e in task.inbox if e.kind is EnvelopeKind.CLOSING
    )
    written = (rig.expected(1) - rig.initial)[:4].T.ravel()
    assert not (total.main == written).any()
    # The control: with a database's pad, it can.
    pads = (e.body for e in close.tasks[0].inbox if e.kind is EnvelopeKind.PAD)
    vectors.subtract_from(total, vectors.expand(vectors.merge(pads)))
    assert np.array_equal(total.main, written)


def reactions(word):
    """A reader spoils one word of row 0, which clients 0 and 3 need. How each client answers."""
    rig = Rig(A=1, **OWN)
    misbehave(
        rig,
        "database-2",
        spoil(
            EnvelopeKind.CIPHER,
            lambda e: [replace(e, body=Blob(word(e.body.data[:4]) + e.body.data[4:]))],
        ),
    )
    rig.train()
    rig.assert_model(1)
    outcomes = (reply.outcomes[0] for _, _, reply in rig.sent(Answer))
    return {(o.problem, o.outvoted, tuple(len(e.body.data) for e in o.outbox)) for o in outcomes}


WORDS = {
    "another symbol": lambda word: bytes([word[0] ^ 1]) + word[1:],
    "no symbol": lambda word: word[:3] + bytes([word[3] ^ 128]),
}


@pytest.mark.parametrize("word", WORDS)
def test_a_liar_learns_nothing_from_how_clients_react(word):
    ((problem, outvoted, _),) = reactions(WORDS[word])
    assert problem is None and outvoted == ()


def test_it_would_if_clients_named_it(monkeypatch):
    read, decode, found = Retrieval.read, Batch.decode, set()

    def noting(batch, decoders, answers):
        planes, liars = decode(batch, decoders, answers)
        found.update(liars)
        return planes, liars

    def naming(retrieval, context, rows):
        found.clear()
        planes = read(retrieval, context, rows)
        context.outvoted |= {retrieval._readers[position] for position in found}
        return planes

    monkeypatch.setattr(Batch, "decode", noting)
    monkeypatch.setattr(Retrieval, "read", naming)
    assert {outvoted for _, outvoted, _ in reactions(WORDS["another symbol"])} == {(), (2,)}


@pytest.mark.usefixtures("late_queries")
def test_no_client_is_asked_to_read_while_a_reader_is_missing():
    """With an honest reader's seat empty, a spoilt row could not be corrected, and would show."""
    rig = Rig(A=1, **OWN)
    rig.lose([3], Deal, times=1)
    rig.train()
    asked = {request.tasks[0].tag for _, request, _ in rig.sent(Query)}
    assert rig.events.retries == 1 and len(asked) == 1


@pytest.mark.parametrize("spoilt", [True, False])
@pytest.mark.parametrize("write", ["points", "matrices"])
def test_a_void_write_is_noise_at_every_row(write, spoilt, monkeypatch):
    prefer(monkeypatch, write)
    rig = Rig(**OWN)
    for worker in rig.workers.values():
        worker.counts_first = False
    rig.train()
    rig.workers["client-0"].changes = {2: 1 + spoilt}
    rig.sandbox.transcript.clear()
    rig.train()
    (task,), (close,) = rig.sent(Route)[0][1].tasks, rig.sent(Close)[0][1].tasks
    vectors = transfer_of(rig.setup, task.order.plan).routed
    total = vectors.sum(
        vectors.parse(e.body.data) for e in task.inbox if e.kind is EnvelopeKind.CLOSING
    )
    vectors.subtract_from(
        total,
        vectors.expand(vectors.merge(e.body for e in close.inbox if e.kind is EnvelopeKind.PAD)),
    )
    assert set(total.main > 100) == {spoilt}
