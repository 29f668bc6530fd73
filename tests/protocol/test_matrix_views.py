"""What the writers of a matrix write see, alone and in pairs, and what their masks do."""

from itertools import combinations

import numpy as np
import pytest
from msgspec.structs import replace

from flwr_fsl.coding.field import MERSENNE_31, Field
from flwr_fsl.coding.randomness import SEED_BYTES, Keystream
from flwr_fsl.protocol.messages import (
    Answer,
    Blob,
    Close,
    Collect,
    Envelope,
    EnvelopeKind,
    Query,
    Route,
    Segment,
    Setup,
    database_address,
)
from flwr_fsl.protocol.parameters import Parameters, Privacy
from flwr_fsl.protocol.transfers.kinds import transfer_of
from flwr_fsl.protocol.transfers.matrix_write import MatrixWrite
from flwr_fsl.protocol.transfers.tables import draw_subsets
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker
from tests.protocol.two_tables import OWN_ROWS, TwoTables, seeded_sources
from tests.protocol.writes import prefer
from tests.rig import Rig, is_write, with_order

FIELD = Field(MERSENNE_31)
UNION = 40
BINS = 96
SUBSET_BYTES = 3 * UNION // 8
DATABASES = range(4)
RUNS = 40


@pytest.fixture(autouse=True)
def matrices(monkeypatch):
    prefer(monkeypatch, "matrices")


class Writing:
    """A client that has trained these rows, and can be asked for its write again and again."""

    def __init__(self, rows, increment, source=None):
        setup = Setup("model", Parameters.resolve(min_clients=2), (Segment(200, 1),))
        scripts = {
            "client-0": (np.uint32(rows), np.full((len(rows), 1), 2.0 * increment)),
            "client-1": (np.arange(UNION, dtype=np.uint32), np.zeros((UNION, 1))),
        }
        workers = {name: ScriptedWorker({1: script}) for name, script in scripts.items()}
        self._sandbox = Sandbox(setup, workers, source or seeded_sources())
        self._sandbox.bounds = (UNION,)
        coordinator = self._sandbox.coordinator()
        self._sandbox.share(coordinator, np.zeros((200, 1)))
        coordinator.train(lambda *_: list(workers))
        (self._request,) = (
            request
            for party, request, _ in self._sandbox.transcript
            if party == "client-0" and is_write(request, Answer)
        )
        self._dealers_random = seeded_sources()("the dealers")
        self._attempt = self._request.tasks[0].tag.attempt
        self.bins = transfer_of(setup, self._request.tasks[0].order.plan)._tables.bins(0)

    def attempt(self, first_writer):
        """By database, the subsets and the parts that it has from one more attempt."""
        self._attempt += 1
        (task,) = self._request.tasks
        teams = tuple(((first_writer + step) % 4,) for step in range(4))
        plan = replace(task.order.plan, dealers=teams[:2], group_teams=teams[:1], writers=teams)
        plan = replace(plan, early_queries=False)
        masks = [
            Envelope(EnvelopeKind.MASK, dealer, ("client-0",), Blob(self._dealers_random.seed()))
            for dealer in map(database_address, DATABASES)
        ]
        tag = replace(task.tag, attempt=self._attempt)
        query = replace(task, tag=tag, order=Query(plan), inbox=())
        answer = replace(task, tag=tag, order=Answer(plan, group=0), inbox=tuple(masks))
        reply = self._sandbox.deliver("client-0", replace(self._request, tasks=(query, answer)))
        assert [outcome.problem for outcome in reply.outcomes] == [None, None]
        sent = [envelope for outcome in reply.outcomes for envelope in outcome.outbox]
        return [View(sent, database) for database in DATABASES]


class View:
    """All that one database gets from a client in one attempt, with its seeds expanded."""

    def __init__(self, sent, database):
        got = {e.kind: e.body.data for e in sent if database_address(database) in e.receivers}
        self.bytes = b"".join(got.values())
        seeds = got[EnvelopeKind.SEEDS][2 * SEED_BYTES :]
        if EnvelopeKind.SUBSETS in got:
            self.subsets = np.frombuffer(got[EnvelopeKind.SUBSETS], np.uint8)
        else:
            self.subsets = draw_subsets(seeds[:SEED_BYTES], SUBSET_BYTES)
        if EnvelopeKind.PARTS in got:
            self.parts = FIELD.parse(got[EnvelopeKind.PARTS], BINS)
        else:
            self.parts = Keystream(seeds[-SEED_BYTES:]).symbols(FIELD, BINS)

        # A dealer has the subsets of the read too, as a seed or as they are.
        self.all_subsets = [self.subsets]
        query = got.get(EnvelopeKind.QUERY, b"")
        if len(query) >= SEED_BYTES:
            self.all_subsets.append(draw_subsets(query[-SEED_BYTES:], SUBSET_BYTES))
        elif query:
            self.all_subsets.append(np.frombuffer(query[-SUBSET_BYTES:], np.uint8))


def with_combinations(views):
    """The bits of one database's views, and of every two subsets and every two parts combined."""
    subsets = [subsets for view in views for subsets in view.all_subsets]
    found = [view.bytes for view in views]
    found += [(first ^ second).tobytes() for first, second in combinations(subsets, 2)]
    for first, second in combinations(views, 2):
        found.append(((first.parts + second.parts) % MERSENNE_31).tobytes())
    return np.unpackbits(np.frombuffer(b"".join(found), np.uint8))


def bit_means(rows, increment, source):
    """By database, how often each bit is set. In a run's four attempts it has all four places."""
    writing = Writing(rows, increment, source)
    runs = [[writing.attempt(first) for first in DATABASES] for _ in range(RUNS)]
    return [
        np.mean([with_combinations([views[database] for views in run]) for run in runs], axis=0)
        for database in DATABASES
    ]


def those_that_tell_apart(source=None):
    """The databases to which some bit is far likelier with some rows than with others."""
    few = bit_means([3], 0, source)
    many = bit_means(list(range(10, UNION)), 10**6, source)
    # Two means of 40 fair bits differ by 0.75 about once in 10¹² times.
    return [d for d in DATABASES if (np.abs(few[d] - many[d]) > 0.75).any()]


def test_one_databases_view_of_four_attempts_does_not_depend_on_the_rows():
    assert those_that_tell_apart() == []


def test_it_does_if_the_client_draws_the_same_in_every_attempt():
    assert those_that_tell_apart(lambda party: Keystream(bytes(SEED_BYTES))) == list(DATABASES)


def learned_by(first, second, bins):
    """The rows at which two views' subsets differ, and the sizes of their parts' small sums."""
    slots = np.flatnonzero(np.unpackbits(first.subsets ^ second.subsets, bitorder="little"))
    sums = (first.parts.astype(np.int64) + second.parts) % MERSENNE_31
    sizes = np.minimum(sums, MERSENNE_31 - sums)
    return sorted(bins.members[slots]), sizes[(sizes > 0) & (sizes < 100)].tolist()


def test_any_two_writers_learn_the_rows_or_the_increments_or_both():
    writing = Writing([3, 7], increment=10)
    views = writing.attempt(first_writer=0)
    learned = {
        pair: learned_by(views[pair[0]], views[pair[1]], writing.bins)
        for pair in combinations(DATABASES, 2)
    }
    assert learned[0, 1] == learned[2, 3] == ([3, 7], [])
    assert learned[0, 2] == learned[1, 3] == ([], [10, 10])
    assert learned[0, 3] == learned[1, 2] == ([3, 7], [10, 10])


def masks_of(monkeypatch, lacking=None, collecting=()):
    """By database, its masks in a write. The database `lacking` closes for one client fewer.

    Those in `collecting` are first given one client as a piece of its own.
    """
    product = MatrixWrite._product
    add_share = MatrixWrite.add_share
    masks = {}

    def noting(write, context, total, clients):
        add_share(write, context, total, clients)
        masks[context.address] = total[0].astype(np.int64)

    def before(party, request):
        if is_write(request, Route):
            raise InterruptedError
        if party == lacking and is_write(request, Close):
            return with_order(request, groups=(tuple(rig.names[:-1]),))
        if party in collecting and is_write(request, Close):
            (task,) = request.tasks
            piece = replace(task, order=Collect(task.order.plan, (tuple(rig.names[:1]),)))
            (outcome,) = rig.sandbox.deliver(party, replace(request, tasks=(piece,))).outcomes
            assert outcome.problem is None
        return request

    monkeypatch.setattr(MatrixWrite, "_product", lambda *given: product(*given) * np.uint32(0))
    monkeypatch.setattr(MatrixWrite, "add_share", noting)
    rig = Rig(bounds=(2,))
    rig.before = before
    with pytest.raises(InterruptedError):
        rig.train()
    return list(masks.values())


def cancelling(masks):
    """The sizes of the sets of writers whose masks cancel anywhere, with any signs."""
    signs = np.indices((3,) * len(masks)).reshape(len(masks), -1).T - 1
    totals = np.tensordot(signs, np.stack(masks), axes=1) % MERSENNE_31
    cancels = (totals == 0).any(axis=(1, 2))
    return set(np.count_nonzero(signs[cancels], axis=1).tolist()) - {0}


def test_the_masks_cancel_only_all_together(monkeypatch):
    assert cancelling(masks_of(monkeypatch)) == {4}


@pytest.mark.parametrize("database", DATABASES)
def test_they_do_not_if_one_writer_closes_for_other_clients(database, monkeypatch):
    masks = masks_of(monkeypatch, lacking=database_address(database))
    assert len(masks) == 4 and cancelling(masks) == set()


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_they_cancel_only_if_all_writers_have_the_same_pieces(count, monkeypatch):
    masks = masks_of(monkeypatch, collecting=[database_address(d) for d in range(count)])
    assert cancelling(masks) == ({4} if count == 4 else set())


def repeated_pieces(**options):
    """How often 128 bits of what clients send as subsets and parts have been sent before."""
    run = TwoTables(OWN_ROWS, privacy=Privacy(8), **options)
    run.select()
    run.train()
    run.train()
    pieces = []
    for _, _, outcome in run.done(Answer):
        for envelope in outcome.outbox:
            if envelope.kind in (EnvelopeKind.SUBSETS, EnvelopeKind.PARTS):
                # With privacy all rows are selected, so each table has 30 bytes of subsets.
                step = 30 if envelope.kind is EnvelopeKind.SUBSETS else 16
                body = envelope.body.data
                pieces += [body[start : start + 16] for start in range(0, len(body), step)]
    assert pieces
    return len(pieces) - len(set(pieces))


def test_no_subset_or_part_serves_two_tables_or_attempts():
    assert repeated_pieces() == 0


def test_they_repeat_if_the_clients_randomness_starts_over():
    assert repeated_pieces(source=lambda party: Keystream(bytes(SEED_BYTES))) > 0
