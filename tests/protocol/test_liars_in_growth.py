"""A database that lies during a growth changes no row, and keeps none from being read."""

import numpy as np
import pytest
from msgspec.structs import replace

from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.protocol.coordinator.lost_journal import recall
from flwr_fsl.protocol.messages import (
    COORDINATOR,
    Check,
    EnvelopeKind,
    Extend,
    Growth,
    Recall,
    Task,
    database_address,
)
from flwr_fsl.protocol.store import Shares
from tests.protocol.test_faults import make_liars
from tests.rig import ROWS, WIDTH, Rig

LIAR = 0
LIARS_ADDRESS = database_address(LIAR)
# With these two away, a growth has its D + 2A databases only if the liar is one of them.
AWAY = (5, 6)
NEW_ROWS = np.arange(2 * WIDTH).reshape(2, WIDTH) * 77 + 5
GROWN = ROWS + len(NEW_ROWS)
TRANSFERS = {"union": (), "own_rows": (2,)}


def trained_rig(**parameters):
    rig = Rig(**{"A": 1} | parameters)
    rig.train()
    rig.coordinator.settle(rig.names)
    return rig


def commit_growth(rig):
    """The journal has the growth after this, but no database has heard of that yet."""

    def initial(batch):
        values = NEW_ROWS[batch.rows - ROWS].astype(np.int32)
        return FixedPoint(batch.field).to_symbols(values.T.ravel())

    rig.coordinator.grow([GROWN], initial, COORDINATOR)
    rig.initial = np.concatenate([rig.initial, NEW_ROWS])
    rig.setup = rig.coordinator.setup
    rig.sandbox.setup = rig.setup


def grow(rig):
    commit_growth(rig)
    rig.coordinator.settle(rig.names)


def stage_nothing(rig, away=()):
    """The liar says that it has staged each piece, and drops it."""
    absent = set(map(database_address, away))

    def before(party, request):
        (task, *_) = request.tasks
        if party in absent:
            return None
        if party == LIARS_ADDRESS and isinstance(task.order, Extend):
            return replace(request, tasks=(Task(task.tag, Check()),))
        return request

    rig.before = before


def claim(rig, growth_of):
    """The liar says that it has taken the growth `growth_of(request)`, whatever it holds."""

    def after(party, request, reply):
        if party != LIARS_ADDRESS or reply.status is None:
            return reply
        return replace(reply, status=replace(reply.status, growth=growth_of(request)))

    rig.after = after


def falsify_new_rows(rig, database):
    """The database gives its true shares of the old rows, and false ones of the new."""
    store = rig.sandbox.stores[database]
    read = store.read

    def read_falsely(slots, planes):
        true = read(slots, planes)
        false_planes = np.where(slots >= ROWS, true.planes // 2, true.planes)
        return Shares(true.rows, true.versions, false_planes)

    store.read = read_falsely


def train_a_new_row(rig):
    """Train round 2, in which all clients write the first new row. Return the model that is due."""
    increment = np.full((1, WIDTH), len(rig.names))
    for worker in rig.workers.values():
        worker.script = {2: (np.uint32([ROWS]), increment)}
    rig.train()
    expected = rig.expected(rounds=1)
    expected[ROWS] += len(rig.names)
    return expected


def assert_model(rig, expected):
    for _ in range(rig.setup.parameters.N):
        np.testing.assert_array_equal(rig.sandbox.model(rig.coordinator), expected)


def test_a_liar_that_never_staged_the_growth_and_admits_it_is_repaired():
    rig = trained_rig()
    stage_nothing(rig, away=AWAY)
    commit_growth(rig)
    assert rig.sandbox.stores[LIAR].extent().staged is None
    rig.assert_model(rounds=1)

    rig.restart()
    assert all(store.status().growth == rig.setup.growth for store in rig.sandbox.stores)
    assert_model(rig, train_a_new_row(rig))
    assert rig.events.liars == []


@pytest.mark.parametrize("transfer", TRANSFERS)
def test_a_liar_that_claims_a_growth_which_it_lacks_blocks_no_read_repair_or_round(transfer):
    rig = trained_rig(bounds=TRANSFERS[transfer])
    stage_nothing(rig, away=AWAY)
    claim(rig, lambda request: request.setup.growth)
    grow(rig)
    assert rig.sandbox.stores[LIAR].status().growth is None
    rig.assert_model(rounds=1)

    stage_nothing(rig)
    rig.coordinator.settle(rig.names)
    assert all(rig.coordinator.roster.is_current(database) for database in AWAY)
    assert_model(rig, train_a_new_row(rig))


@pytest.mark.parametrize("transfer", TRANSFERS)
def test_false_shares_of_new_rows_are_corrected_in_a_round_and_for_the_owner(transfer):
    rig = trained_rig(bounds=TRANSFERS[transfer])
    grow(rig)
    falsify_new_rows(rig, LIAR + 3)
    assert_model(rig, train_a_new_row(rig))
    assert rig.events.liars == [LIAR + 3]


def test_without_a_false_shares_of_new_rows_change_the_model():
    """This is the control: it is A that corrects them."""
    rig = trained_rig(A=0)
    grow(rig)
    falsify_new_rows(rig, LIAR)
    rig.lose([3])
    model = rig.sandbox.model(rig.coordinator)
    np.testing.assert_array_equal(model[:ROWS], rig.expected(rounds=1)[:ROWS])
    assert not np.array_equal(model[ROWS:], NEW_ROWS)


@pytest.mark.parametrize("lie", ["noise", "symbol", "split"])
def test_a_false_helper_does_not_spoil_the_repair_that_brings_the_new_rows(lie):
    rig = trained_rig()
    rig.lose(AWAY)
    grow(rig)
    rig.lose([])
    make_liars(rig, [LIAR], lie, EnvelopeKind.HELP)
    rig.coordinator.settle(rig.names)
    assert rig.events.repairs == len(AWAY)

    # Only D + A databases are left to read from, so one false share would stop the read.
    rig.lose([LIAR, 1, 2])
    rig.assert_model(rounds=1)
    assert rig.events.liars == [LIAR]


def test_a_growth_that_a_liar_makes_up_does_not_stop_the_run():
    rig = trained_rig()
    made_up = Growth(number=9, id="made up", first_rows=(ROWS,))
    claim(rig, lambda request: made_up)
    rig.coordinator.settle(rig.names, scan=True)
    grow(rig)
    assert_model(rig, train_a_new_row(rig))


def recalled_stage(rig, first_setup, false_stage):
    """The size that a coordinator without its journal finds, if the liar vouches for this one."""

    def after(party, request, reply):
        if party != LIARS_ADDRESS or not isinstance(request.tasks[0].order, Recall):
            return reply
        (outcome,) = reply.outcomes
        false = replace(outcome.recalled, stage=false_stage)
        return replace(reply, outcomes=(replace(outcome, recalled=false),))

    rig.after = after
    return recall(first_setup, rig).stage


def test_a_liar_cannot_undo_a_growth_or_add_one_when_the_journal_is_lost():
    rig = trained_rig()
    first_setup = rig.setup
    rig.lose(AWAY)
    grow(rig)
    rig.lose([1, 2])
    further = rig.setup.grown([GROWN + 1], id="further").stage
    for false_stage in first_setup.stage, further:
        assert recalled_stage(rig, first_setup, false_stage) == rig.setup.stage


def test_a_liar_cannot_commit_a_growth_that_is_only_staged_when_the_journal_is_lost():
    rig = trained_rig()
    first_setup = rig.setup
    commit_growth(rig)
    assert recalled_stage(rig, first_setup, false_stage=rig.setup.stage) == first_setup.stage
