"""Converts between Flower's ArrayRecord and a dict of NumPy arrays."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord
from numpy.typing import NDArray

from flwr_fsl.submodels.layout import Arrays

_LARGE_BYTES = 2**20
_NPY_HEADER_BYTES = 256


def to_record(arrays: Mapping[str, NDArray[Any]]) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def from_record(record: ArrayRecord) -> Arrays:
    return {name: array.numpy() for name, array in record.items()}


def view_record(record: ArrayRecord) -> Arrays:
    """Like `from_record`, but a large array is a read-only view of the record's own bytes."""
    return {name: _view(array) for name, array in record.items()}


def _view(array: Array) -> NDArray[Any]:
    # Flower keeps an array as an .npy file. That ends with the values, and its header says
    # whether they are in C order.
    is_large = len(array.data) >= _LARGE_BYTES
    is_in_c_order = b"'fortran_order': False" in array.data[:_NPY_HEADER_BYTES]
    if not (is_large and is_in_c_order):
        return array.numpy()
    dtype = np.dtype(array.dtype)
    count = math.prod(array.shape)
    offset = len(array.data) - count * dtype.itemsize
    return np.frombuffer(array.data, dtype, count, offset).reshape(array.shape)
