"""Reads Parquet batch by batch."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.report import Report, show
from flwr_fsl.recsys.reader.source import GIB, Source
from flwr_fsl.recsys.reader.table import SAMPLE, Batch, Table

MAX_UNPACKED = 4 * GIB

_BYTES_AT_ONCE = 1 << 24
_ROWS_AT_ONCE = 1 << 18


def open_parquet(source: Source, report: Report) -> Table:
    if source.is_packed:
        # Parquet is read from its end, which a compressed stream does not allow.
        file = pq.ParquetFile(pa.BufferReader(_unpacked(source)))
    else:
        file = pq.ParquetFile(source.path)
    names = file.schema_arrow.names
    report.notes.append("The file is Parquet.")
    report.unit = "row"
    return Table(
        names=names,
        sample=[[] for _ in names],
        batches=partial(_batches, file, names),
        where_names="the schema",
        peek=partial(_first_values, file, names),
    )


def _first_values(file: pq.ParquetFile, names: list[str], position: int) -> list[str]:
    """A column that cannot be shown as text has none. That is no fault, since it may be unused."""
    if pa.types.is_nested(file.schema_arrow.types[position]):
        return []
    try:
        batch = next(file.iter_batches(SAMPLE, columns=[names[position]]))
        texts: list[str] = batch.column(0).cast(pa.string()).fill_null("").to_pylist()
    except (StopIteration, OSError, pa.ArrowException):
        return []
    return texts


def _unpacked(source: Source) -> bytearray:
    data = bytearray()
    with source.open() as stream:
        while part := stream.read(_BYTES_AT_ONCE):
            data += part
            if len(data) > MAX_UNPACKED:
                raise InputError(f"it unpacks to over {MAX_UNPACKED // GIB} GiB. Unpack it.")
    return data


def _batches(file: pq.ParquetFile, names: list[str], columns: Sequence[int]) -> Iterator[Batch]:
    wanted = [names[position] for position in columns]
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"two columns are called {show(name)}. Rename one.")
    first_row = 1
    for batch in file.iter_batches(_ROWS_AT_ONCE, columns=wanted):
        rows = np.arange(first_row, first_row + len(batch), dtype=np.int64)
        yield Batch(rows, [_simplified(batch.column(name), name) for name in wanted])
        first_row += len(batch)


def _simplified(array: pa.Array, name: str) -> pa.Array:
    """Keep floats, dates and flat lists, and turn all else into the text that CSV would hold."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    is_list = isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    if is_list and not pa.types.is_nested(kind.value_type):
        lengths = pc.list_value_length(array).fill_null(0).to_numpy()
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        return pa.ListArray.from_arrays(offsets, _simplified(array.flatten(), name))
    if pa.types.is_floating(kind) or pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return array
    if kind == pa.uuid():
        texts = [None if uuid is None else str(uuid) for uuid in array.to_pylist()]
        return pa.array(texts, pa.string())
    if pa.types.is_boolean(kind):
        array = array.cast(pa.int8())
    try:
        return pc.ascii_trim_whitespace(array.cast(pa.string()))
    except pa.ArrowException:
        raise InputError(
            f"column {show(name)} holds {kind}, not one id, number or date in each row."
        ) from None
