"""Reads Parquet batch by batch."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.report import Report, show
from flwr_fsl.recsys.reader.source import Source
from flwr_fsl.recsys.reader.table import Batch, Table

MAX_UNPACKED = 4 << 30


def open_parquet(source: Source, report: Report) -> Table:
    if source.is_packed:
        # Parquet is read from the end, which a compressed stream does not allow.
        data = bytearray()
        with source.open() as stream:
            while part := stream.read(1 << 24):
                data += part
                if len(data) > MAX_UNPACKED:
                    raise InputError(f"it unpacks to over {MAX_UNPACKED >> 30} GiB. Unpack it.")
        file = pq.ParquetFile(pa.BufferReader(data))
    else:
        file = pq.ParquetFile(source.path)
    names = file.schema_arrow.names
    report.notes.append("The file is Parquet.")
    report.unit = "row"

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        wanted = [names[i] for i in columns]
        for name in wanted:
            if names.count(name) > 1:
                raise InputError(f"two columns are called {show(name)}. Rename one.")
        row = 1
        for batch in file.iter_batches(1 << 18, columns=wanted):
            rows = np.arange(row, row + len(batch), dtype=np.int64)
            yield rows, [_plain(batch.column(name), name) for name in wanted]
            row += len(batch)

    return Table(names, [[] for _ in names], batches, "the schema")


def _plain(array: pa.Array, name: str) -> pa.Array:
    """Keep floats and dates, and turn all else into the text that a CSV file would hold."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        lengths = pc.list_value_length(array).fill_null(0).to_numpy()
        if not pa.types.is_nested(kind.value_type):
            offsets = np.append(0, np.cumsum(lengths))
            return pa.ListArray.from_arrays(offsets, _plain(array.flatten(), name))
    if pa.types.is_floating(kind) or pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return array
    if kind == pa.uuid():
        return pa.array([value and str(value) for value in array.to_pylist()], pa.string())
    if pa.types.is_boolean(kind):
        array = array.cast(pa.int8())
    try:
        return pc.ascii_trim_whitespace(array.cast(pa.string()))
    except pa.ArrowException:
        raise InputError(
            f"column {show(name)} holds {kind}, not one id, number or date in each row."
        ) from None
