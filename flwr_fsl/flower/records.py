"""Converts between Flower's ArrayRecord and a dict of NumPy arrays.

Flower keeps an array as an .npy file: a header, and then the values. NumPy takes longer to write
or parse that header than to copy a client's rows, so the usual headers are remembered here.
"""

import io
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from flwr.app import Array, ArrayRecord, RecordDict
from numpy.typing import NDArray

from flwr_fsl.submodels.layout import Arrays

Record = TypeVar("Record")

_LARGE_BYTES = 2**20
_NUMPY_STYPE = "numpy.ndarray"
# An array of any other type, or in another order than C's, is left to Flower.
_USUAL_DTYPES = {
    name: np.dtype(name)
    for name in (
        "float16",
        "float32",
        "float64",
        "int8",
        "int16",
        "int32",
        "int64",
        "uint8",
        "uint32",
        "bool",
    )
}
_DTYPE_NAMES = {dtype: name for name, dtype in _USUAL_DTYPES.items()}


def to_record(arrays: Mapping[str, NDArray[Any]]) -> ArrayRecord:
    record = ArrayRecord()
    for name, values in arrays.items():
        record[name] = _to_array(values)
    return record


def from_record(record: ArrayRecord) -> Arrays:
    return {name: _copy(array) for name, array in record.items()}


def view_record(record: ArrayRecord) -> Arrays:
    """Like `from_record`, but a large array is a read-only view of the record's own bytes."""
    return {name: _view_if_large(array) for name, array in record.items()}


def array_record(records: RecordDict, name: str) -> ArrayRecord:
    """Like `records.array_records[name]`, which makes a new dict of them for every look."""
    record = records[name]
    if not isinstance(record, ArrayRecord):
        raise KeyError(name)
    return record


def find_record(records: RecordDict, name: str, kind: type[Record]) -> Record | None:
    """The record of this name, if there is one of this kind. It is as quick as `array_record`."""
    if name not in records:
        return None
    record = records[name]
    return record if isinstance(record, kind) else None


def records_of(records: RecordDict, kind: type[Record]) -> list[Record]:
    """All the records of this kind."""
    return [record for record in records.values() if isinstance(record, kind)]


def _to_array(values: NDArray[Any]) -> Array:
    if type(values) is not np.ndarray or not values.flags.c_contiguous:
        return Array(values)
    dtype = _DTYPE_NAMES.get(values.dtype)
    if dtype is None:
        return Array(values)
    data = b"".join([_header(dtype, values.shape), values.data])
    return Array(dtype, values.shape, _NUMPY_STYPE, data)


def _copy(array: Array) -> NDArray[Any]:
    view = _view(array)
    return array.numpy() if view is None else view.copy()


def _view_if_large(array: Array) -> NDArray[Any]:
    view = _view(array) if len(array.data) >= _LARGE_BYTES else None
    return _copy(array) if view is None else view


def _view(array: Array) -> NDArray[Any] | None:
    """The values in place, or None unless the bytes are just what `_to_array` would write."""
    if array.stype != _NUMPY_STYPE or array.dtype not in _USUAL_DTYPES:
        return None
    dtype = _USUAL_DTYPES[array.dtype]
    header = _header(array.dtype, tuple(array.shape))
    expected_bytes = len(header) + math.prod(array.shape) * dtype.itemsize
    if len(array.data) != expected_bytes or not array.data.startswith(header):
        return None
    return np.frombuffer(array.data, dtype, offset=len(header)).reshape(array.shape)


@lru_cache(maxsize=4096)
def _header(dtype: str, shape: tuple[int, ...]) -> bytes:
    """How the .npy file of such an array in C order begins."""
    fields = {"descr": _USUAL_DTYPES[dtype].str, "fortran_order": False, "shape": shape}
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, fields)
    return file.getvalue()
