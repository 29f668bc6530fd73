"""The kernel of the matrix write, against a product in Python's own integers."""

import numpy as np
import pytest

from flwr_fsl.coding.bins import Bins
from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.coding.matrix_sums import add_matrix_products


@pytest.mark.parametrize("rows", [1, 7, 500])
@pytest.mark.parametrize("width", [1, 33])
def test_each_row_gets_the_values_of_the_subsets_that_hold_it(rows, width):
    random = np.random.default_rng(rows)
    bins = Bins(np.arange(rows, dtype=np.uint32), 12, "salt")
    bits = random.integers(2, size=(5, 3 * rows), dtype=np.uint8)
    values = random.integers(MERSENNE_31, size=(5, bins.count, width), dtype=np.uint32)
    totals = np.ones((rows, width), np.uint64)
    add_matrix_products(totals, bins, np.packbits(bits, axis=1, bitorder="little"), values)

    expected = np.ones((rows, width), object)
    for bin in range(bins.count):
        slots = slice(bins.starts[bin], bins.starts[bin + 1])
        product = bits[:, slots].T.astype(object) @ values[:, bin].astype(object)
        expected[bins.members[slots]] += product
    assert totals.tolist() == expected.tolist()


def test_the_largest_sum_of_the_most_clients_is_exact():
    clients = 65_520
    bins = Bins(np.arange(2, dtype=np.uint32), 3, "salt")
    totals = np.zeros((2, 1), np.uint64)
    subsets = np.full((clients, 1), 255, np.uint8)
    add_matrix_products(totals, bins, subsets, np.full((clients, 3, 1), MERSENNE_31 - 1, np.uint32))
    assert totals.tolist() == [[3 * clients * (MERSENNE_31 - 1)]] * 2
