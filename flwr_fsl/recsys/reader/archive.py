"""Finds the table of interactions in a zip archive."""

import re
import zipfile
from pathlib import Path
from typing import Literal, TypeAlias

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.cells import is_header
from flwr_fsl.recsys.reader.foreign import WORKBOOK
from flwr_fsl.recsys.reader.options import Options
from flwr_fsl.recsys.reader.report import show

# A published benchmark is split into a file for each of these.
Part: TypeAlias = Literal["train", "test"]

MAX_FILES = 10_000
# A real table is 3 to 30 times its packed size, so a file that grows more than this is suspect.
MAX_RATIO = 200
# A file of up to this many bytes does no harm, however well it is packed.
ANY_RATIO_UP_TO = 64 << 20

# Documents of Microsoft Office, OpenDocument and Apple's iWork are zip archives with these files.
_OFFICE_FILES = {"[Content_Types].xml", "mimetype", "Index/Document.iwa"}
# These bits of a file's flags mark encryption and patch data.
_LOCKED = 0x61
# With any other method, zipfile puts no bound on the memory that unpacking takes.
_SAFE_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
# Hidden files, folders and documentation are never the table.
_IGNORED = re.compile(r"(^|/)(\.[^./]|__MACOSX/|(readme|licen[cs]e)[^/]*$)|(/|\.md|\.pdf)$", re.I)
# Public data sets give their tables of interactions such names.
_KNOWN_NAME = re.compile(r"(rating|interaction)[^/]*$|\.inter$|(^|/)u\.data$", re.I)
# The word stands by itself, so that "latest.csv" is no test file.
_PART_NAMES: dict[Part, re.Pattern[str]] = {
    "train": re.compile(r"(?<![a-z])train(ing)?(set|data)?(?![a-z])", re.I),
    "test": re.compile(r"(?<![a-z])test(ing)?(set|data)?(?![a-z])", re.I),
}
_HEADER_BYTES = 4096
_MOST_LISTED = 10


def find_member(
    path: Path, options: Options, notes: list[str], part: Part | None = None
) -> zipfile.ZipInfo:
    """The file of that `part` if the archive has both parts, or else its one table of interactions.

    An archive with no table or with several is refused.
    """
    with zipfile.ZipFile(path) as archive:
        files = _data_files(archive)
        parts = _parts(files) if part else {}
        if part in parts:
            table = parts[part]
        else:
            table = _only_table(_tables(archive, files, options), files)
    if table.file_size > max(ANY_RATIO_UP_TO, MAX_RATIO * table.compress_size):
        raise InputError(
            f"{show(table.filename)} would unpack to over {MAX_RATIO} times its size, as a zip "
            "bomb does. If you trust the archive, unpack it."
        )
    note = f"Read {show(table.filename)} from the zip archive"
    others = [file for file in files if file is not table and file not in parts.values()]
    if others:
        note += f", and ignored {_listed(others)}"
    notes.append(f"{note}.")
    return table


def is_split(path: Path, options: Options) -> bool:
    """Whether the archive has a train and a test file, and no other file that is its one table.

    Such another file is read in place of the two, unless data.test_path names the archive too.
    """
    with zipfile.ZipFile(path) as archive:
        files = _data_files(archive)
        parts = _parts(files)
        if not parts:
            return False
        # The test file stays closed, since what trains must not depend on its content.
        files.remove(parts["test"])
        tables = _tables(archive, files, options)
    return len(tables) != 1 or tables[0] is parts["train"]


def _parts(files: list[zipfile.ZipInfo]) -> dict[Part | None, zipfile.ZipInfo]:
    """The train file and the test file, or nothing unless the names show just one of each."""
    parts: dict[Part | None, zipfile.ZipInfo] = {}
    for file in files:
        part = _part_of(file)
        if part in parts:
            return {}
        if part is not None:
            parts[part] = file
    return parts if len(parts) == len(_PART_NAMES) else {}


def _part_of(file: zipfile.ZipInfo) -> Part | None:
    """The part that the file's name stands for, or else the name of its folder."""
    path = Path(file.filename)
    for name in (path.name, path.parent.name):
        named = [part for part, pattern in _PART_NAMES.items() if pattern.search(name)]
        if len(named) == 1:
            return named[0]
    return None


def _tables(
    archive: zipfile.ZipFile, files: list[zipfile.ZipInfo], options: Options
) -> list[zipfile.ZipInfo]:
    if len(files) == 1:
        return files
    return [file for file in files if _is_table(archive, file, options)]


def _data_files(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The files that could be the table. An archive that cannot or must not be read is refused."""
    names = archive.namelist()
    if _OFFICE_FILES.intersection(names):
        raise InputError(f"the file is {WORKBOOK}.")
    if len(names) > MAX_FILES:
        raise InputError(f"the zip archive has over {MAX_FILES:,} files. Unpack the table.")
    files = [file for file in archive.infolist() if not _IGNORED.search(file.filename)]
    if any(file.filename.endswith((".npy", "/data.pkl")) for file in files):
        raise InputError("the file is a NumPy or PyTorch archive. Convert it to CSV.")
    for file in files:
        if file.flag_bits & _LOCKED or file.compress_type not in _SAFE_METHODS:
            raise InputError("the zip archive is encrypted, or not packed by Deflate. Unpack it.")
    return files


def _is_table(archive: zipfile.ZipFile, file: zipfile.ZipInfo, options: Options) -> bool:
    """Whether the file has a well-known name, or its first line names a user and an item."""
    with archive.open(file) as stream:
        top = stream.read(_HEADER_BYTES).decode(errors="ignore")
    if _KNOWN_NAME.search(file.filename):
        return True
    # MovieLens has a file of tags beside its ratings, and its header names a user and a movie too.
    if Path(file.filename).name == "tags.csv":
        return False
    first_line = top.strip().partition("\n")[0]
    json_keys = re.findall(r'"([^"]*)" *:', first_line)
    if json_keys:
        return is_header(json_keys, options.columns)
    cells = re.split(r"[,;|\t]|::", first_line)
    return is_header(cells, options.columns)


def _only_table(tables: list[zipfile.ZipInfo], files: list[zipfile.ZipInfo]) -> zipfile.ZipInfo:
    if len(tables) == 1:
        return tables[0]
    if tables:
        problem = f"several tables of interactions ({_listed(tables)})"
    else:
        problem = f"no clear table of interactions ({_listed(files)})"
    raise InputError(
        f"the zip archive has {problem}. Unpack it, and set data.path to one file. "
        "A file to score on goes in data.test_path."
    )


def _listed(files: list[zipfile.ZipInfo]) -> str:
    """The names of the first few files, for a message."""
    if not files:
        return "it has no data files"
    text = ", ".join(show(file.filename) for file in files[:_MOST_LISTED])
    if len(files) > _MOST_LISTED:
        text += f" and {len(files) - _MOST_LISTED:,} more"
    return text
