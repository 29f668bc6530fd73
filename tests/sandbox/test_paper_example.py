"""The round of the paper's section 5, in GF(13). Rows count from 0 here, and from 1 there."""

import numpy as np

from flwr_fsl.coding.fixed_point import FixedPoint, Weighed
from flwr_fsl.protocol.batch import unpack_rows
from flwr_fsl.protocol.coordinator import roster
from flwr_fsl.protocol.messages import Close, Install, Phase, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker

PRIME = 13
NEEDS = [[1], [1, 3], [1, 4], [1, 3, 4]]
MODEL = np.array([[3, 11], [7, 0], [12, 5], [9, 2]])
PARAMETERS = Parameters.resolve(N=4, D=3, E=2, J=2, delta="1/2", randomness="full")
SETUP = Setup("model", PARAMETERS, (Segment(rows=4, width=2),), prime=PRIME)
FAILED = 3  # the database that the example replaces


def as_in_the_paper(monkeypatch):
    """The paper adds plain symbols, which may wrap, and has three groups."""

    def unweighted(self, increments, *_):
        return Weighed(increments, increments.astype(np.int32), increments < 0)

    monkeypatch.setattr(FixedPoint, "limit", PRIME // 2)
    monkeypatch.setattr(FixedPoint, "weigh", unweighted)
    monkeypatch.setattr(roster, "group_count", lambda teams, clients: 3)


def workers_and_their_model():
    rng = np.random.default_rng(5)
    workers = {}
    expected = MODEL.copy()
    for number, needs in enumerate(NEEDS):
        rows = np.uint32(needs) - 1
        increments = rng.integers(0, PRIME, (len(needs), 2))
        workers[f"client-{number}"] = ScriptedWorker({1: (rows, increments)})
        expected[rows] += increments
    return workers, expected


def papers_rows(rows):
    return (unpack_rows(rows, SETUP) + 1).tolist()


def assert_stored_as_in_the_paper(sandbox):
    """Database j holds M₁ + jM₂ + j²R₁ first, and three symbols of each row."""
    assert sandbox.stored(0).shape == (3, 4)
    first = np.array([sandbox.stored(database)[0] for database in range(4)], int)
    noise = first[0] - MODEL.sum(axis=1)
    for j in range(1, 5):
        symbols = MODEL[:, 0] + j * MODEL[:, 1] + j * j * noise
        assert np.array_equal(first[j - 1], symbols % PRIME)


def test_the_round_of_section_5(monkeypatch):
    as_in_the_paper(monkeypatch)
    workers, expected = workers_and_their_model()
    sandbox = Sandbox(SETUP, workers)
    coordinator = sandbox.coordinator()
    sandbox.share(coordinator, MODEL)
    assert_stored_as_in_the_paper(sandbox)

    untouched = sandbox.stored(FAILED)[:, 1]
    sandbox.destroy(FAILED)
    sandbox.transcript.clear()
    coordinator.train(lambda *_: list(workers))

    unions = []
    group_sizes = set()
    repaired = []
    for _, request, reply in sandbox.transcript:
        for task, outcome in zip(request.tasks, reply.outcomes, strict=True):
            if task.tag.phase is Phase.UNION and outcome.opened:
                unions.append(papers_rows(outcome.opened.rows))
            if isinstance(task.order, Close):
                group_sizes.add(tuple(map(len, task.order.groups)))
            if isinstance(task.order, Install):
                repaired += [papers_rows(piece.rows) for piece in task.order.pieces.values()]
    assert unions == [[1, 3, 4]] * 4
    assert group_sizes == {(2, 1, 1)}
    # The replacement gets the union from the routers, and only row 2 by repair.
    assert repaired == [[2]]
    assert np.array_equal(sandbox.stored(FAILED)[:, 1], untouched)
    # Each read has other readers.
    for _ in range(4):
        assert np.array_equal(sandbox.model(coordinator) % PRIME, expected % PRIME)
