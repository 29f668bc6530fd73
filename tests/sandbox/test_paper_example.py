"""The round of the paper's section 5, in GF(13). Rows count from 0 here, and from 1 there."""

import numpy as np

from flwr_fsl.coding.fixed_point import FixedPoint, Weighed
from flwr_fsl.protocol.batch import unpack_rows
from flwr_fsl.protocol.coordinator import roster
from flwr_fsl.protocol.messages import Close, Install, Phase, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.sandbox.network import Sandbox, ScriptedWorker

NEEDS = [[1], [1, 3], [1, 4], [1, 3, 4]]
MODEL = np.array([[3, 11], [7, 0], [12, 5], [9, 2]])


def test_the_round_of_section_5(monkeypatch):
    # The paper adds plain symbols, which may wrap, and has three groups.
    monkeypatch.setattr(FixedPoint, "limit", 6)
    monkeypatch.setattr(
        FixedPoint, "weigh", lambda self, x, *_: Weighed(x, x.astype(np.int32), x < 0)
    )
    monkeypatch.setattr(roster, "group_count", lambda teams, clients: 3)
    parameters = Parameters.resolve(N=4, D=3, E=2, J=2, delta="1/2", randomness="full")
    setup, rng = Setup("model", parameters, (Segment(4, 2),), prime=13), np.random.default_rng(5)
    workers, expected = {}, MODEL.copy()
    for number, needs in enumerate(NEEDS):
        rows, increments = np.uint32(needs) - 1, rng.integers(0, 13, (len(needs), 2))
        workers[f"client-{number}"] = ScriptedWorker({1: (rows, increments)})
        expected[rows] += increments
    sandbox = Sandbox(setup, workers)
    coordinator = sandbox.coordinator()
    sandbox.share(coordinator, MODEL)

    # Database j holds M₁ + jM₂ + j²R₁ first, and three symbols of each row.
    first = np.array([sandbox.stored(j)[0] for j in range(4)], int)
    assert sandbox.stored(0).shape == (3, 4)
    noise = first[0] - MODEL.sum(axis=1)
    for j in range(1, 5):
        assert np.array_equal(first[j - 1], (MODEL[:, 0] + j * MODEL[:, 1] + j * j * noise) % 13)

    untouched = sandbox.stored(3)[:, 1]
    sandbox.destroy(3)
    sandbox.transcript.clear()
    coordinator.train(lambda *_: list(workers))

    done = [
        (t, o)
        for _, request, reply in sandbox.transcript
        for t, o in zip(request.tasks, reply.outcomes, strict=True)
    ]
    unions = [o.opened.rows for t, o in done if t.tag.phase is Phase.UNION and o.opened]
    assert [(unpack_rows(union, setup) + 1).tolist() for union in unions] == [[1, 3, 4]] * 4
    assert {tuple(map(len, t.order.groups)) for t, _ in done if isinstance(t.order, Close)} == {
        (2, 1, 1)
    }
    # The replacement gets the union from the routers, and only row 2 by repair.
    pieces = [p for t, _ in done if isinstance(t.order, Install) for p in t.order.pieces.values()]
    assert [(unpack_rows(piece.rows, setup) + 1).tolist() for piece in pieces] == [[2]]
    assert np.array_equal(sandbox.stored(3)[:, 1], untouched)
    for _ in range(4):
        assert np.array_equal(sandbox.model(coordinator) % 13, expected % 13)
