import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flwr_fsl.coding import point_sums
from flwr_fsl.coding.bins import Bins, bin_count
from flwr_fsl.coding.field import MERSENNE_31, Field
from flwr_fsl.coding.point_functions import PointFunctions
from flwr_fsl.coding.subset_sums import xor_subsets


def bins_of(rows, max_rows=8, salt="salt"):
    return Bins(np.arange(rows, dtype=np.uint32) * 7, bin_count(max_rows), salt)


def keys_of(shape, bins, positions, values, rng):
    own, slots = bins.match(positions)
    places, spread = (
        np.zeros(bins.count, np.intp),
        np.zeros((bins.count, shape.width), shape.field.dtype),
    )
    places[own], spread[own] = slots - bins.starts[own], values
    seeds = rng.bytes(32), rng.bytes(32)
    corrections = shape.parse(shape.correct(seeds, places, spread).dump())
    return [(seed, corrections) for seed in seeds]


# In GF(7), every eighth word is the prime itself and has to be drawn again.
@pytest.mark.parametrize("prime", [MERSENNE_31, 7])
@pytest.mark.parametrize(
    ("rows", "width", "clients"), [(1, 1, 1), (9, 4, 3), (700, 5, 4), (40, 33, 9)]
)
def test_the_two_shares_add_up_to_the_clients_sum(prime, rows, width, clients, monkeypatch):
    monkeypatch.setattr(point_sums, "_TILE_BLOCKS", 200)
    monkeypatch.setattr(point_sums, "_TREE_NODES", 300)
    rng, field, bins = np.random.default_rng(rows), Field(prime), bins_of(rows)
    shape, expected = (
        PointFunctions(field, bins.count, bins.depth, width, b"a"),
        np.zeros((rows, width), int),
    )
    keys = []
    for _ in range(clients):
        positions = np.sort(rng.choice(rows, rng.integers(1, min(rows, 8) + 1), replace=False))
        values = rng.integers(0, prime, (len(positions), width))
        expected[positions] += values
        keys.append(keys_of(shape, bins, positions, values, rng))
    first, second = (point_sums.add_up(shape, bins, p, [key[p] for key in keys]) for p in (0, 1))
    assert np.array_equal((first.astype(int) + second) % prime, expected.T % prime)


def test_a_leafs_symbols_are_exactly_uniform():
    shape = PointFunctions(Field(7), 3000, 0, 7, b"a")
    counts = np.bincount(shape.leaves(shape.roots(bytes(32), 0)).ravel())
    # Masking alone would make 0 twice as likely as any other.
    assert len(counts) == 7 and np.abs(counts / 3000 - 1).max() < 0.06


@given(st.integers(1, 600), st.integers(1, 200), st.integers(0, 99))
def test_each_row_gets_a_bin_of_its_own_that_holds_it(rows, max_rows, seed):
    bins = bins_of(rows, max_rows, str(seed))
    positions = np.sort(
        np.random.default_rng(seed).choice(rows, min(rows, max_rows), replace=False)
    )
    own, slots = bins.match(positions)
    assert len(set(own)) == len(positions) and np.array_equal(bins.members[slots], positions)
    assert (bins.starts[own] <= slots).all() and (slots < bins.starts[own + 1]).all()


def test_more_rows_than_bins_have_no_matching():
    assert bins_of(200).match(np.arange(97)) is None


@pytest.mark.parametrize("rows", [1, 5, 333])
def test_subsets_are_xored_bin_by_bin(rows):
    rng, bins = np.random.default_rng(0), bins_of(rows)
    table, bits = rng.integers(0, 2**32, (rows, 5), np.uint32), rng.random((4, 3 * rows)) < 0.5
    found = xor_subsets(table, bins, np.packbits(bits, axis=1, bitorder="little"))
    for client, bin in np.ndindex(found.shape[:2]):
        slots = np.arange(bins.starts[bin], bins.starts[bin + 1])
        chosen = table[bins.members[slots[bits[client, slots]]]]
        assert np.array_equal(found[client, bin], np.bitwise_xor.reduce(chosen, axis=0))
