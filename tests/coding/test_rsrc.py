import itertools
import math
from fractions import Fraction as F

import galois
import numpy as np
import pytest

from experiments.sweeps import theorem_2
from flwr_fsl.coding import decoder
from flwr_fsl.coding.decoder import UndecodableError
from flwr_fsl.coding.field import MERSENNE_31, Field
from flwr_fsl.coding.randomness import Keystream
from flwr_fsl.coding.rsrc import Code
from flwr_fsl.protocol.messages import EnvelopeKind, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.task_context import LABEL_BYTES
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker

SHAPES = [(N, D, E) for N in (3, 4, 6) for D in range(2, N) for E in range(1, D)]
DELTAS = [F(0), F(1, 4), F(3, 5), F(1)]


def encoded(code, databases, rows=5):
    cells = Keystream(bytes(32)).symbols(code.field, len(code.cells) * rows).reshape(-1, rows)
    return cells[: code.width], code.encode(
        cells[: code.width], cells[code.width :], range(databases)
    )


def answers(code, shares, readers):
    return [
        shares[j][code.read_planes(position, len(readers))] for position, j in enumerate(readers)
    ]


@pytest.mark.parametrize("prime", [13, MERSENNE_31])
@pytest.mark.parametrize(("N", "D", "E"), SHAPES)
def test_every_subset_reads_and_repairs(prime, N, D, E):
    for delta, width in itertools.product(DELTAS, [1, 17]):
        code = Code(Field(prime), D, E, delta, width)
        rows, shares = encoded(code, N)
        for subset in itertools.combinations(range(N), D):
            assert np.array_equal(
                code.reader(subset).decode(answers(code, shares, subset))[0], rows
            )
            for target in set(range(N)) - set(subset):
                symbols = [code.repair_symbols(shares[j], target) for j in subset]
                assert np.array_equal(code.repairer(subset).decode(symbols)[0], shares[target])


def rank(matrix):
    """The rank in GF(13), by elimination. That of galois takes many times as long."""
    rows = matrix.astype(np.int64)
    pivots = 0
    for column in range(rows.shape[1]):
        candidates = np.flatnonzero(rows[:, column])
        if candidates.size:
            pivot = rows[candidates[0]]
            pivot = pivot * pow(int(pivot[column]), -1, 13)
            # This clears the column in every row, and all of the pivot's own row.
            rows = (rows - np.outer(rows[:, column], pivot)) % 13
            pivots += 1
    return pivots


def test_the_rank_agrees_with_galois():
    scalars = galois.GF(13, compile="python-calculate")
    rng = np.random.default_rng(0)
    for rows, inner, columns in itertools.product([1, 4, 7], [0, 1, 3, 9], [2, 6]):
        matrix = rng.integers(0, 13, (rows, inner)) @ rng.integers(0, 13, (inner, columns)) % 13
        assert rank(matrix) == np.linalg.matrix_rank(scalars(matrix))


@pytest.mark.parametrize(("N", "D", "E"), SHAPES)
def test_every_subset_of_eavesdropped_databases_learns_exactly_the_leak(N, D, E):
    for delta, width in itertools.product(DELTAS, [4, 11]):
        code = Code(Field(13), D, E, delta, width)
        basis = np.eye(len(code.cells), dtype=np.uint8)
        shares = code.encode(basis[:width], basis[width:], range(N))

        def learned(subset, shares=shares, width=width):
            view = np.concatenate(shares[list(subset)])
            return rank(view) - rank(view[:, width:])

        assert code.leak <= math.floor(delta * width)
        assert {learned(subset) for subset in itertools.combinations(range(N), E)} == {code.leak}
        assert learned(range(D)) == width


def measured_costs(N, D, E, delta, width):
    """Symbols that really pass to one client, to the carriers and into the stores, per weight."""
    setup = Setup("model", Parameters.resolve(N=N, D=D, E=E, delta=delta), (Segment(2, width),))
    workers = {
        f"client-{i}": ScriptedWorker({1: (np.uint32([0, 1]), np.ones((2, width)))})
        for i in range(3)
    }
    sandbox = Sandbox(setup, workers)
    coordinator = sandbox.coordinator()
    sandbox.share(coordinator, np.zeros((2, width), int))
    coordinator.train(lambda *_: list(workers))
    sandbox.destroy(0)
    coordinator.settle(list(workers))
    sent = [
        e
        for _, _, reply in sandbox.transcript
        for outcome in reply.outcomes
        for e in outcome.outbox
    ]
    read, repair = (
        sum(len(e.body.data) - LABEL_BYTES for e in sent if e.kind is step) // 4
        for step in (EnvelopeKind.READ, EnvelopeKind.HELP)
    )
    stored = sum(sandbox.stored(database).size for database in range(D))
    return tuple(F(count, 2 * width) for count in (read, repair, stored))


@pytest.mark.parametrize(
    ("E", "delta", "costs"),
    [
        (1, "0", "5/3 1 3"),
        (1, "1/4", "5/4 3/4 9/4"),
        (1, "2/5", "1 3/5 9/5"),
        (1, "1/2", "1 1/2 3/2"),
        (1, "1", "1 1/2 3/2"),
        (2, "0", "3 3 9"),
        (2, "1/2", "3/2 3/2 9/2"),
        (2, "2/3", "1 1 3"),
        (2, "5/6", "1 1/2 3/2"),
        (2, "1", "1 1/2 3/2"),
    ],
)
def test_the_papers_table_of_costs(E, delta, costs):
    assert measured_costs(4, 3, E, delta, 60) == tuple(map(F, costs.split()))


@pytest.mark.parametrize(("D", "E"), [(D, E) for D in range(2, 6) for E in range(1, D)])
def test_theorem_2_at_its_corners_and_between_them(D, E):
    secure, ramp, corner = math.comb(D - E + 1, 2), E * (D - E), math.comb(E + 1, 2)
    # Two blocks, time-shared between the paper's three message matrices.
    for leaked in 0, ramp, 2 * ramp, 2 * ramp + corner, 2 * ramp + 2 * corner:
        width = 2 * secure + leaked
        delta = F(leaked, width)
        assert measured_costs(D + 1, D, E, delta, width) == theorem_2(D, E, delta)


@pytest.mark.parametrize("prime", [13, MERSENNE_31])
@pytest.mark.parametrize("A", [1, 2])
def test_any_wrong_symbols_of_up_to_a_readers_are_corrected_and_named(prime, A):
    code, readers = Code(Field(prime), 3, 1, F(1), 12), tuple(range(3 + 2 * A))
    rows, shares = encoded(code, len(readers))
    rng = np.random.default_rng(A)
    for liars in [*itertools.combinations(readers, A), *itertools.combinations(readers, 1)] * 3:
        heard = answers(code, shares, readers)
        for liar in liars:
            plane, row = rng.integers(heard[liar].shape)
            heard[liar][plane, row] = (int(heard[liar][plane, row]) + rng.integers(1, 13)) % prime
        decoded, named = code.reader(readers).decode(heard)
        assert np.array_equal(decoded, rows) and named == set(liars)


def test_errors_are_located_once_for_a_whole_batch(monkeypatch):
    code, readers, calls = Code(Field(MERSENNE_31), 3, 1, F(0), 9), tuple(range(5)), []
    locate = decoder.locate_errors
    monkeypatch.setattr(decoder, "locate_errors", lambda *a: calls.append(a) or locate(*a))
    rows, shares = encoded(code, 5, rows=2000)
    heard = answers(code, shares, readers)
    heard[1] //= 2
    assert np.array_equal(code.reader(readers).decode(heard)[0], rows)
    assert len(calls) == 1


@pytest.mark.parametrize("second", ["wrong", "missing"])
def test_more_than_can_be_corrected_is_an_error(second):
    code, readers = Code(Field(MERSENNE_31), 3, 1, F(0), 9), tuple(range(5))
    heard = answers(code, encoded(code, 5)[1], readers)
    heard[0] //= 2
    heard[3] = heard[3] // 3 if second == "wrong" else None
    with pytest.raises(UndecodableError):
        code.reader(readers).decode(heard)
