"""Our conversions of arrays give just what Flower's give."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord

from flwr_fsl.flower.records import from_record, to_record, view_record

TABLE = np.arange(24, dtype=np.float32).reshape(6, 4)
ARRAYS = {
    "table": TABLE,
    "transposed": TABLE.T,
    "strided": TABLE[::2, 1:],
    "empty": TABLE[:0],
    "scalar": np.array(3),
    "flags": TABLE > 5,
    "big-endian": TABLE.astype(">f4"),
    "text": np.array(["a", "bc"]),
    "large": np.arange(2**18, dtype=np.uint32),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_an_array_has_flowers_bytes_and_comes_back_whole(name):
    values = ARRAYS[name]
    record = to_record({name: values})
    assert record[name] == Array(values)
    for restored in from_record(record)[name], view_record(record)[name]:
        assert restored.dtype == values.dtype
        assert np.array_equal(restored, values)
    assert from_record(record)[name].flags.writeable


def test_an_array_that_is_cut_short_is_refused():
    array = Array(TABLE)
    array.data = array.data[:-4]
    with pytest.raises(ValueError, match="EOF"):
        from_record(ArrayRecord({"table": array}))
