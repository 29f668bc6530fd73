"""What a dishonest coordinator cannot do with a growth, and what an honest one costs."""

import itertools

import numpy as np
import pytest

from experiments import growth_schedules, growth_traffic
from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import Batch, checksum, join, pack_rows
from flwr_fsl.protocol.binding import Binding
from flwr_fsl.protocol.extent import Extent
from flwr_fsl.protocol.messages import (
    COORDINATOR,
    OWNER,
    Answer,
    Check,
    Envelope,
    EnvelopeKind,
    Extend,
    Open,
    Phase,
    Reading,
    Request,
    Segment,
    Serve,
    Setup,
    Stage,
    Task,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.store import StoreError
from tests.rig import ROWS, WIDTH, Rig, with_order

DATABASE = "database-0"


def zeros(batch):
    return batch.field.zeros(batch.size)


@pytest.fixture
def rig():
    rig = Rig()
    rig.train()
    rig.restart()
    return rig


def grow(rig, rows):
    rig.coordinator.grow([rows], zeros, COORDINATOR)
    rig.setup = rig.coordinator.setup
    rig.sandbox.setup = rig.setup
    rig.coordinator.settle(rig.names)


def request_for(rig, setup, order, *inbox):
    task = Task(rig.coordinator.scheduler.storage_tag(), order, inbox)
    return Request(setup, rig.coordinator.roster.head, (task,))


def piece(rig, before, after, rows):
    """The request that gives database 0 its share of zeros for these rows."""
    batch = Batch(after, np.uint32(rows))
    (share,) = batch.encode(zeros(batch), SystemSource(), [0])
    envelope = Envelope(EnvelopeKind.LOAD, COORDINATOR, (DATABASE,), join(*share))
    order = Extend(after.stage, COORDINATOR, pack_rows(batch.rows))
    return request_for(rig, before, order, envelope)


def problem_with(rig, request):
    (outcome,) = rig.sandbox.deliver(DATABASE, request).outcomes
    return outcome.problem.text if outcome.problem else None


def takes(rig, setup):
    """Whether database 0 takes the growth when a request commits it."""
    reply = rig.sandbox.deliver(DATABASE, request_for(rig, setup, Check()))
    return reply.status.growth == setup.growth


def test_a_growth_overwrites_no_row(rig):
    stored = rig.sandbox.stored(0)
    after = rig.setup.grown([ROWS + 2], id="growth")
    for rows in [3], [ROWS - 1, ROWS]:
        assert "only new rows" in problem_with(rig, piece(rig, rig.setup, after, rows))
    assert problem_with(rig, piece(rig, rig.setup, after, [ROWS, ROWS + 1])) is None
    assert takes(rig, after)
    np.testing.assert_array_equal(rig.sandbox.stored(0), stored)


def test_a_growth_that_is_committed_is_not_done_again(rig):
    before = rig.setup
    grow(rig, ROWS + 1)
    again = before.grown([ROWS + 1], id="again")
    assert "stale" in problem_with(rig, piece(rig, before, again, [ROWS]))
    assert not takes(rig, again)

    further = rig.setup.grown([ROWS + 2], id="further")
    assert problem_with(rig, piece(rig, rig.setup, further, [ROWS + 1])) is None


def test_a_growth_takes_no_row_away(rig):
    shorter = rig.setup.grown([ROWS - 1], id="shorter")
    assert "takes no row away" in problem_with(rig, piece(rig, rig.setup, shorter, []))
    assert not takes(rig, shorter)


def test_a_growth_counts_only_when_all_its_rows_are_of_one_attempt(rig):
    first = rig.setup.grown([ROWS + 2], id="first")
    second = rig.setup.grown([ROWS + 2], id="second")
    assert problem_with(rig, piece(rig, rig.setup, first, [ROWS])) is None
    assert not takes(rig, first)
    assert "in order" in problem_with(rig, piece(rig, rig.setup, second, [ROWS + 1]))
    assert problem_with(rig, piece(rig, rig.setup, first, [ROWS + 1])) is None
    assert takes(rig, first)


def test_a_replayed_piece_does_not_undo_a_later_growth(rig):
    given_up = piece(rig, rig.setup, rig.setup.grown([ROWS + 1], id="given up"), [ROWS])
    assert problem_with(rig, given_up) is None
    after = rig.setup.grown([ROWS + 1], id="growth")
    assert problem_with(rig, piece(rig, rig.setup, after, [ROWS])) is None
    assert "already taken part" in problem_with(rig, given_up)
    assert takes(rig, after)


def test_a_database_serves_only_at_the_size_that_it_holds(rig):
    before = rig.setup
    grow(rig, ROWS + 1)
    rows = np.uint32([3])
    reading = Reading(pack_rows(rows), (0, 1, 2), checksum(rig.sandbox.journal.versions[rows]))
    order = Serve(reading, (OWNER,))
    longer = rig.setup.at(Stage(rig.setup.growth, (ROWS + 2,)))
    for setup in before, longer:
        assert "stale" in problem_with(rig, request_for(rig, setup, order))
    assert problem_with(rig, request_for(rig, rig.setup, order)) is None


def test_a_database_that_lacks_a_growth_takes_no_write(rig):
    rig.lose([0])
    grow(rig, ROWS + 1)
    rig.lose([])
    rig.train()
    outcomes = {party: reply.outcomes[0] for party, _, reply in rig.sent(Open)}
    assert "another size" in outcomes[DATABASE].problem.text
    assert outcomes["database-1"].opened.staged
    assert rig.coordinator.roster.is_current(0)


def test_a_growth_needs_a_quorum_and_no_share_leaves_a_database(rig):
    rig.sandbox.transcript.clear()
    rig.lose([0, 1])
    with pytest.raises(RunStoppedError, match="The growth failed"):
        grow(rig, ROWS + 2)
    rig.restart()
    rig.assert_model(rounds=1)
    assert any(reply.outcomes[0].outbox for _, _, reply in rig.sandbox.transcript)

    rig.sandbox.transcript.clear()
    grow(rig, ROWS + 2)
    assert not any(reply.outcomes[0].outbox for _, _, reply in rig.sandbox.transcript)
    expected = np.concatenate([rig.expected(rounds=1), np.zeros((2, WIDTH))])
    np.testing.assert_array_equal(rig.sandbox.model(rig.coordinator), expected)


@pytest.mark.parametrize("writes_before", range(4))
def test_a_store_that_fails_at_any_write_of_a_growth_is_repaired(writes_before, rig, monkeypatch):
    """A growth of one piece takes three writes to stage, and a fourth to commit."""
    store = rig.sandbox.stores[0]
    writes = itertools.count()

    def failing_once(write):
        def write_or_fail(*arguments, **options):
            if next(writes) == writes_before:
                raise StoreError("the disk is full")
            write(*arguments, **options)

        return write_or_fail

    monkeypatch.setattr(store, "install", failing_once(store.install))
    monkeypatch.setattr(store, "set_extent", failing_once(store.set_extent))
    grow(rig, ROWS + 2)
    assert rig.events.database_dropouts == 1
    rig.restart()
    rig.lose([1])
    expected = np.concatenate([rig.expected(rounds=1), np.zeros((2, WIDTH))])
    np.testing.assert_array_equal(rig.sandbox.model(rig.coordinator), expected)


def test_a_growth_keeps_the_record_of_routed_sums(rig):
    journal = rig.sandbox.journal
    journal.add_routed(2, Phase.WRITE, rig.names)
    grow(rig, ROWS + 1)
    rig.lose(rig.names[:1], order=Answer)
    assert len(rig.train().clients) == len(rig.names) - rig.setup.parameters.min_clients


def test_a_new_rows_share_is_bound_to_its_growth_and_its_rows(rig):
    after = rig.setup.grown([ROWS + 2], id="growth")
    request = piece(rig, rig.setup, after, [ROWS])
    other_growth = rig.setup.grown([ROWS + 2], id="other").stage
    requests = [
        request,
        with_order(request, stage=other_growth),
        with_order(request, rows=pack_rows(np.uint32([ROWS + 1]))),
    ]
    bindings = [Binding(each, each.tasks[0]) for each in requests]
    assert len({each.of(EnvelopeKind.LOAD, COORDINATOR, DATABASE) for each in bindings}) == 3


def test_every_row_has_a_slot_of_its_own_which_it_keeps():
    setup = Setup("model", Parameters.resolve(), (Segment(3, 1), Segment(2, 2), Segment(1, 3)))
    extent = Extent()
    slots = [[], [], []]
    # The second of these growths is given up for the third, which adds fewer rows to one table.
    for sizes in (3, 2, 1), (5, 2, 1), (9, 3, 1), (6, 7, 1):
        grown = setup.grown(sizes, id="growth")
        extent = extent.with_slots_for(grown)
        parts = Batch(grown, np.arange(grown.rows, dtype=np.uint32)).parts
        for known, part in zip(slots, parts, strict=True):
            now = extent.slots_of(grown, part.rows).tolist()
            assert now[: len(known)] == known[: len(now)]
            known += now[len(known) :]
    assert [own[:2] for own in slots] == [[0, 1], [3, 4], [5]]
    assert sorted(slot for own in slots for slot in own) == list(range(9 + 7 + 1))


def test_the_traffic_follows_the_new_rows_alone():
    small = growth_traffic.measure(rows=1000, added=10, width=8)
    large = growth_traffic.measure(rows=10_000, added=10, width=8)
    assert large.growing < growth_traffic.TARGET * large.sharing_anew
    assert large.growing == pytest.approx(small.growing, rel=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_random_schedules_with_growth(seed):
    verdict, events = growth_schedules.run_schedule(seed)
    assert verdict == "right", events
    assert events["growths"] >= 1
