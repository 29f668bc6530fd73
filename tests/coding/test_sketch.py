import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flwr_fsl.coding import row_sets
from flwr_fsl.coding.sketch import FIELD, Sketch, StalledError, cells_for

LIMIT = 2**30


def summed(sketch, sets, rng):
    """The fourth word counts the clients that have a row."""
    table = np.zeros((sketch.cells, 4), FIELD.dtype)
    for rows in sets:
        r = rng.integers(0, FIELD.prime, len(rows), FIELD.dtype)
        sketch.add(table, rows, r, np.ones_like(r))
    return table


@pytest.mark.parametrize("size", [0, 1, 30, 1000, 20_000])
def test_the_sum_of_sketches_peels_to_the_union(size):
    rng = np.random.default_rng(size)
    pool = np.sort(rng.choice(LIMIT, size, replace=False)).astype(np.uint32)
    sets, sketch = (
        [pool[rng.random(size) < 0.5] for _ in range(5)],
        Sketch(cells_for(size), "a", LIMIT),
    )
    rows, counts = np.unique(np.concatenate(sets), return_counts=True)
    found, words = sketch.peel(summed(sketch, sets, rng))
    assert np.array_equal(found, rows) and np.array_equal(words[:, 0], counts)


@pytest.mark.parametrize(("size", "estimate"), [(1500, 1500), (2500, 2500), (50_000, 12_000)])
def test_a_sketch_that_is_too_small_says_how_many_rows_there_are(size, estimate):
    sketch = Sketch(cells_for(1000), "a", LIMIT)
    with pytest.raises(StalledError) as caught:
        sketch.peel(summed(sketch, [np.arange(size, dtype=np.uint32)], np.random.default_rng(0)))
    assert caught.value.rows == pytest.approx(estimate, rel=0.15)


def test_a_row_that_is_missed_does_not_change_the_others_counts():
    sketch, one = Sketch(cells_for(5), "a", LIMIT), np.ones(1, FIELD.dtype)
    table = summed(sketch, [np.arange(5, dtype=np.uint32)], np.random.default_rng(0))
    for r in one, FIELD.prime - one:
        sketch.add(table, np.uint32([77]), r, one)
    with pytest.raises(StalledError):
        sketch.peel(table)


@given(st.sets(st.integers(0, LIMIT - 1) | st.integers(0, 300)))
def test_rows_come_back_from_their_short_form(rows):
    rows = np.uint32(sorted(rows))
    assert np.array_equal(row_sets.decode(row_sets.encode(rows), LIMIT), rows)


def test_rows_take_a_bit_each_if_dense_and_do_not_grow_with_the_table_if_sparse():
    assert len(row_sets.encode(np.arange(8000))) == 1001
    assert len(row_sets.encode(np.arange(1000) * 10_000)) == 2000


@given(st.sampled_from([b"g", b"b", b""]), st.binary(max_size=12))
def test_any_bytes_give_rising_rows_or_an_error(kind, data):
    try:
        rows = row_sets.decode(kind + data, 50).tolist()
    except ValueError:
        return
    assert rows == sorted(set(rows)) and all(row < 50 for row in rows)
