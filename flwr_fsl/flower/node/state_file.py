"""One `context.state` as bytes, and as a file.

Format 2. A file's large arrays lie in a folder beside it, each named by its SHA-256. So an array
that has not changed, such as a frozen one, is written once. Format 1 is the same without that
folder and without the extension types.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import msgspec
import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from msgspec.msgpack import Ext

from flwr_fsl.errors import InputError
from flwr_fsl.storage import checked
from flwr_fsl.storage.files import OWNER_ONLY, make_folder, sync_folder, write_whole

_FORMAT_1 = b"FSLc\x01"
_HEADING = b"FSLc\x02"
_ARRAYS_FOLDER = "arrays"
_OWNERS_FOLDER = 0o700
# Writing a smaller array again costs less than syncing a file of its own.
_LARGE_BYTES = 2**14

# Flower's records take these two kinds of value, but MessagePack has no type for them.
_LONG_INTEGER = 1
_TEXT_WITH_SURROGATES = 2
_PACKED_INTEGERS = range(-(2**63), 2**64)

# An `Array` is stored as its dtype, shape, stype and data.
_StoredArray: TypeAlias = tuple[str, tuple[int, ...], str, bytes]


class _Saved(msgspec.Struct):
    """The records of a state, by their kinds and names.

    An array that is listed in `files`, by its record and its name, has its data in that file.
    """

    arrays: dict[str, dict[str, _StoredArray]]
    configs: dict[str, dict[str, Any]]
    metrics: dict[str, dict[str, Any]]
    files: dict[str, dict[str, str]] = {}


def dump_state(state: RecordDict) -> bytes:
    """The whole state, with its large arrays too."""
    return _encode(_to_saved(state))


def load_state(data: bytes) -> RecordDict:
    """Undo `dump_state`."""
    return _to_state(_decode(data))


def write_state(path: Path, state: RecordDict) -> None:
    """After a crash at any moment, the file has either its old state or all of the new."""
    saved = _to_saved(state)
    folder = path.parent / _ARRAYS_FOLDER
    for record, arrays in saved.arrays.items():
        for name, (dtype, shape, stype, data) in arrays.items():
            if len(data) >= _LARGE_BYTES:
                saved.files.setdefault(record, {})[name] = _store(folder, data)
                arrays[name] = (dtype, shape, stype, b"")
    if saved.files:
        # A process may have been killed before it synced the name of a file that is reused here.
        sync_folder(folder)
    write_whole(path, _encode(saved), OWNER_ONLY)


def read_state(path: Path) -> RecordDict:
    try:
        saved = _decode(path.read_bytes())
        for record, files in saved.files.items():
            for name, digest in files.items():
                dtype, shape, stype, _ = saved.arrays[record][name]
                data = _fetch(path.parent / _ARRAYS_FOLDER / digest)
                saved.arrays[record][name] = (dtype, shape, stype, data)
    except checked.ChecksumError as error:
        raise InputError(f"{path} is unreadable ({error}). Restore it from a backup") from None
    return _to_state(saved)


def copy_arrays(source: Path, target: Path) -> None:
    """Give one folder the large arrays of another, so that state files can move there."""
    for file in (source / _ARRAYS_FOLDER).glob("[0-9a-f]*"):
        _store(target / _ARRAYS_FOLDER, file.read_bytes())


def remove_unused_arrays(folder: Path, state_files: Iterable[Path]) -> None:
    """Delete the large arrays that none of a folder's state files needs."""
    arrays_folder = folder / _ARRAYS_FOLDER
    if not arrays_folder.is_dir():
        return
    used: set[str] = set()
    for path in state_files:
        try:
            saved = _decode(path.read_bytes())
        except checked.ChecksumError:
            # The file may yet be restored, and nothing tells which arrays it will then need.
            return
        for files in saved.files.values():
            used.update(files.values())
    for file in arrays_folder.iterdir():
        if file.name not in used:
            file.unlink()


def _store(folder: Path, data: bytes) -> str:
    """See that the folder has this data, and return the name of its file."""
    file = folder / hashlib.sha256(data).hexdigest()
    # The file is compared, so that a new state never rests on one that has since been damaged.
    if not (file.exists() and file.read_bytes() == data):
        make_folder(folder)
        # The names would let others test a guess of an array.
        folder.chmod(_OWNERS_FOLDER)
        write_whole(file, data, OWNER_ONLY)
    return file.name


def _fetch(file: Path) -> bytes:
    try:
        data = file.read_bytes()
    except FileNotFoundError:
        raise checked.ChecksumError(f"its array {file} is missing") from None
    if hashlib.sha256(data).hexdigest() != file.name:
        raise checked.ChecksumError(f"its array {file} is damaged")
    return data


def _encode(saved: _Saved) -> bytes:
    return _HEADING + checked.dump(saved)


def _decode(data: bytes) -> _Saved:
    if not data.startswith((_HEADING, _FORMAT_1)):
        raise checked.ChecksumError("it is not of format 1 or 2")
    return checked.load(data[len(_HEADING) :], _Saved)


def _to_saved(state: RecordDict) -> _Saved:
    saved = _Saved(arrays={}, configs={}, metrics={})
    for name, record in state.items():
        if isinstance(record, ArrayRecord):
            arrays = {_text(key): _stored(array) for key, array in record.items()}
            saved.arrays[_text(name)] = arrays
        elif isinstance(record, ConfigRecord):
            saved.configs[_text(name)] = _converted(record, _packed)
        else:
            saved.metrics[_text(name)] = _converted(record, _packed)
    return saved


def _to_state(saved: _Saved) -> RecordDict:
    state = RecordDict()
    for name, arrays in saved.arrays.items():
        state[name] = ArrayRecord({key: Array(*fields) for key, fields in arrays.items()})
    for name, values in saved.configs.items():
        state[name] = ConfigRecord(_converted(values, _unpacked))
    for name, values in saved.metrics.items():
        state[name] = MetricRecord(_converted(values, _unpacked))
    return state


def _stored(array: Array) -> _StoredArray:
    return (_text(array.dtype), tuple(array.shape), _text(array.stype), bytes(array.data))


def _converted(values: Mapping[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    """A record's values, with each item of a list converted by itself."""
    converted = {}
    for key, value in values.items():
        is_list = isinstance(value, list)
        converted[_text(key)] = list(map(convert, value)) if is_list else convert(value)
    return converted


def _text(value: str) -> str:
    """A plain string. `str(value)` would give the name of an enum's member, and not its text."""
    return str.__str__(value)


def _packed(value: Any) -> Any:
    """A value as MessagePack takes it. A subclass, such as NumPy's float64, becomes its base."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        return value
    if isinstance(value, int):
        number = int(value)
        if number in _PACKED_INTEGERS:
            return number
        return Ext(_LONG_INTEGER, hex(number).encode())
    if isinstance(value, float):
        return float(value)
    if isinstance(value, str):
        encoded = _text(value).encode(errors="surrogatepass")
        try:
            return encoded.decode()
        except UnicodeDecodeError:
            return Ext(_TEXT_WITH_SURROGATES, encoded)
    return bytes(value)


def _unpacked(value: Any) -> Any:
    if not isinstance(value, Ext):
        return value
    if value.code == _LONG_INTEGER:
        return int(bytes(value.data), base=16)
    return bytes(value.data).decode(errors="surrogatepass")
