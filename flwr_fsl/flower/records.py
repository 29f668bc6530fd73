"""Between Flower's ArrayRecord and NumPy arrays by name."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord
from numpy.typing import NDArray

from flwr_fsl.submodels.layout import Arrays

_LARGE_BYTES = 2**20


def to_record(arrays: Mapping[str, NDArray[Any]]) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def from_record(record: ArrayRecord) -> Arrays:
    return {name: array.numpy() for name, array in record.items()}


def view_record(record: ArrayRecord) -> Arrays:
    """Like `from_record`, but a large array is a read-only view of the record's own bytes."""
    return {name: _view(array) for name, array in record.items()}


def _view(array: Array) -> NDArray[Any]:
    # An .npy file ends with the values, and its header says whether they are in C order.
    if len(array.data) < _LARGE_BYTES or b"'fortran_order': False" not in array.data[:256]:
        return array.numpy()
    dtype, count = np.dtype(array.dtype), math.prod(array.shape)
    start = len(array.data) - count * dtype.itemsize
    return np.frombuffer(array.data, dtype, count, start).reshape(array.shape)
