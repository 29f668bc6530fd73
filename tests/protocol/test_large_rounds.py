"""The sparse union, and rounds whose clients are asked in pieces."""

import msgspec
import numpy as np
import pytest

from flwr_fsl.coding.randomness import Keystream
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.coordinator import answers
from flwr_fsl.protocol.coordinator.attempt import Terms
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum
from flwr_fsl.protocol.coordinator.retry_state import RetryState
from flwr_fsl.protocol.messages import (
    Answer,
    Close,
    Collect,
    EnvelopeKind,
    Open,
    Phase,
    Segment,
    Setup,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.unions import kinds
from flwr_fsl.protocol.unions.sparse import SparseUnion
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker
from tests.protocol.test_own_rows import without
from tests.protocol.test_repeats import crash_at_the_opening
from tests.rig import Rig


def trained(table, own=30, rounds=3, bounds=(), **parameters):
    """Four clients, whose rows are spread over the table and overlap by half."""
    spread = np.linspace(0, table - 1, 3 * own).astype(np.uint32)
    scripts = [(spread[i * own // 2 :][:own], np.full((own, 1), 12.0)) for i in range(4)]
    workers = {
        f"client-{i}": ScriptedWorker(dict.fromkeys(range(1, 9), s)) for i, s in enumerate(scripts)
    }
    sandbox = Sandbox(
        Setup("model", Parameters.resolve(**parameters), (Segment(table, 1),)), workers
    )
    sandbox.bounds = bounds
    coordinator = sandbox.coordinator()
    sandbox.share(coordinator, np.zeros((table, 1), np.int32))
    sandbox.transcript.clear()
    for round in range(rounds):
        coordinator.train(lambda *_: list(workers), round < rounds - 1)
    counts = np.bincount(np.concatenate([rows for rows, _ in scripts]), minlength=table)
    step = 12 * (counts > 0) if parameters.get("weighting") == "per_row" else 3 * counts
    assert np.array_equal(sandbox.model(coordinator).ravel(), rounds * step)
    assert coordinator.events.retries == 0
    return sandbox


def sketches(sandbox):
    """The cells of each attempt at a union."""
    tasks = (t for party, r, _ in sandbox.transcript if party == "database-0" for t in r.tasks)
    return [
        t.order.plan.cells
        for t in tasks
        if t.tag.phase is Phase.UNION and isinstance(t.order, Open)
    ]


def last_rounds_bytes(sandbox):
    messages = (
        (task, outcome)
        for party, request, reply in sandbox.transcript
        for task, outcome in zip(request.tasks, reply.outcomes, strict=True)
        if party.startswith("client") and task.tag.round == 3
    )
    return sum(len(frame) for message in messages for frame in wire.encode(message))


@pytest.mark.parametrize("bounds", [(), (30,)], ids=["union", "own rows"])
def test_nothing_that_a_client_sends_or_gets_grows_with_the_table(bounds):
    small, large = (last_rounds_bytes(trained(table, bounds=bounds)) for table in (12_000, 120_000))
    assert large == pytest.approx(small, rel=0.01)


def test_with_full_randomness_it_does_since_the_union_stays_exact():
    small, large = (trained(table, randomness="full") for table in (12_000, 120_000))
    assert last_rounds_bytes(large) > 2 * last_rounds_bytes(small) and not any(sketches(large))


def test_the_sketch_is_used_just_where_it_is_smaller():
    first, second, third = sketches(trained(6000))
    assert first == 0 and second == third and 0 < 12 * second < 6000
    assert sketches(trained(5000, own=200)) == [0, 0, 0]


@pytest.mark.parametrize(
    "parameters", [{}, {"weighting": "per_row"}, {"A": 1, "weighting": "per_row"}], ids=str
)
def test_a_sketch_that_overflows_is_tried_again_larger(parameters, monkeypatch):
    monkeypatch.setattr(kinds, "_FIRST_GUESS", 1)
    cells = sketches(trained(40_000, own=100, rounds=1, **parameters))
    assert len(cells) > 1 and cells == sorted(set(cells))


def opened_words(count, monkeypatch):
    """The first word of the cells of 300 rows that so many clients each need."""
    rows, totals, peel = np.arange(300, dtype=np.uint32), [], SparseUnion.open
    monkeypatch.setattr(
        SparseUnion, "open", lambda union, t: totals.append(t.copy()) or peel(union, t)
    )
    workers = {
        f"client-{i}": ScriptedWorker({1: (rows[: 300 * (i < count)], None)}) for i in range(4)
    }
    sandbox = Sandbox(Setup("model", Parameters.resolve(), (Segment(10**6, 1),)), workers)
    scheduler = sandbox.coordinator().scheduler
    scheduler.run(
        MaskedSum(scheduler, Terms(1, Phase.UNION, cells=9000), RetryState(list(workers))).run()
    )
    return np.sort(totals[0][::3][totals[0][::3] != 0]) / 2**31


@pytest.mark.parametrize("count", [1, 4])
def test_the_summed_sketch_is_uniform_however_many_need_a_row(count, monkeypatch):
    words = opened_words(count, monkeypatch)
    # The greatest distance from the uniform distribution passes 0.2 less than once in 10⁹.
    assert np.abs(words - np.linspace(0, 1, len(words))).max() < 0.2


@pytest.mark.parametrize("count", [1, 4])
def test_without_its_random_factors_it_shows_the_count(count, monkeypatch):
    symbols = Keystream.symbols
    monkeypatch.setattr(
        Keystream,
        "symbols",
        lambda s, field, n: np.ones(n, field.dtype) if n == 300 else symbols(s, field, n),
    )
    assert np.median(opened_words(count, monkeypatch)) * 2**31 == count


@pytest.fixture
def in_threes(monkeypatch):
    monkeypatch.setattr(answers, "PIECE_BYTES", 1)
    monkeypatch.setattr(answers, "_FEWEST_IN_A_PIECE", 3)


@pytest.mark.parametrize("options", [{}, {"A": 1}, {"bounds": (2,)}], ids=str)
def test_the_coordinator_holds_one_piece_of_answers_at_a_time(options, in_threes):
    rig = Rig(clients=10, **options)
    rig.lose(["client-4"], Answer)
    for another in True, False:
        rig.coordinator.train(lambda *_: rig.names, another)
    rig.assert_model(2, without=["client-4"])
    held = [
        sum(e.kind is EnvelopeKind.ANSWER for e in r.tasks[0].inbox)
        for _, r, _ in rig.sent(Collect | Close)
    ]
    assert 0 < max(held) <= 3
    assert all(
        worker.trained == [1, 2] for name, worker in rig.workers.items() if name != "client-4"
    )


@pytest.mark.parametrize("A", [0, 1])
def test_a_database_that_misses_a_piece_costs_no_client(A, in_threes):
    rig = Rig(clients=10, A=A)
    rig.lose([2], Collect, times=1)
    assert len(rig.train().clients) == 10 and rig.events.retries == 1 - A
    rig.assert_model(1)


def test_a_repeated_sum_in_pieces_still_has_min_clients_fewer(in_threes):
    rig = Rig(clients=10)
    crash_at_the_opening(rig)
    rig.lose(["client-9"], Answer)
    clients = rig.train().clients
    assert len(clients) == 7
    rig.assert_model(1, without=set(rig.names) - set(clients))


@pytest.mark.parametrize("bounds", [(), (2,)])
def test_a_union_in_pieces_travels_with_a_write_to_other_clients(bounds, in_threes):
    rig = Rig(clients=14, bounds=bounds)
    for round in range(3):
        rig.coordinator.train(
            lambda r, _: rig.names[r : r + 10 : 1 if r % 2 else 2][::-1], round < 2
        )
    assert not any(msgspec.structs.asdict(rig.events).values())


def test_a_client_that_spoils_something_for_two_databases_in_two_steps_is_left_out(in_threes):
    rig, spoilt = (
        Rig(clients=7, A=1),
        {("database-1", EnvelopeKind.ANSWER), ("database-2", EnvelopeKind.PAD)},
    )
    without(rig, lambda party, task, e: e.sender == "client-0" and (party, e.kind) in spoilt)
    assert rig.train().clients == rig.names[1:]
