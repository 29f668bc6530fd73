"""Finds the table of interactions in a zip archive."""

import re
import zipfile
from pathlib import Path

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.columns import is_header
from flwr_fsl.recsys.reader.foreign import WORKBOOK
from flwr_fsl.recsys.reader.options import Options
from flwr_fsl.recsys.reader.report import show

MAX_FILES = 10_000
MAX_RATIO = 200  # Tables pack to between a third and a thirtieth of their size.
ANY_RATIO_UP_TO = 64 << 20

_LOCKED = 0x61  # The flags for encryption and for patch data.
_IGNORED = re.compile(r"(^|/)(\.[^./]|__MACOSX/|(readme|licen[cs]e)[^/]*$)|(/|\.md|\.pdf)$", re.I)
_KNOWN = re.compile(r"(rating|interaction)[^/]*$|\.inter$|(^|/)u\.data$", re.I)


def find_member(path: Path, options: Options, notes: list[str]) -> zipfile.ZipInfo:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if {"[Content_Types].xml", "mimetype", "Index/Document.iwa"} & set(names):
            raise InputError(f"the file is {WORKBOOK}.")
        if len(names) > MAX_FILES:
            raise InputError(f"the zip archive has over {MAX_FILES:,} files. Unpack the table.")
        files = [file for file in archive.infolist() if not _IGNORED.search(file.filename)]
        if any(file.filename.endswith((".npy", "/data.pkl")) for file in files):
            raise InputError("the file is a NumPy or PyTorch archive. Convert it to CSV.")
        # Other methods than these two unpack without a bound on memory in zipfile.
        methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if any(file.flag_bits & _LOCKED or file.compress_type not in methods for file in files):
            raise InputError("the zip archive is encrypted, or not packed by Deflate. Unpack it.")
        tables = [file for file in files if len(files) == 1 or _is_table(archive, file, options)]
    if len(tables) != 1:
        raise InputError(
            f"the zip archive has {'several tables' if tables else 'no clear table'} of "
            f"interactions ({_listed(tables or files)}). Unpack it, and set data.path to one file."
        )
    if tables[0].file_size > max(ANY_RATIO_UP_TO, MAX_RATIO * tables[0].compress_size):
        raise InputError(
            f"{_listed(tables)} would unpack to over {MAX_RATIO} times its size, as a zip bomb "
            "does. If you trust the archive, unpack it."
        )
    others = [file for file in files if file is not tables[0]]
    ignored = f", and ignored {_listed(others)}" * bool(others)
    notes.append(f"Read {_listed(tables)} from the zip archive{ignored}.")
    return tables[0]


def _is_table(archive: zipfile.ZipFile, file: zipfile.ZipInfo, options: Options) -> bool:
    with archive.open(file) as stream:
        first = stream.read(4096).decode(errors="ignore").strip().partition("\n")[0]
    cells = re.findall(r'"([^"]*)" *:', first) or re.split(r"[,;|\t]|::", first)
    # The tags of MovieLens name a user and a movie too.
    named = is_header(cells, options.columns) and Path(file.filename).name != "tags.csv"
    return named or bool(_KNOWN.search(file.filename))


def _listed(files: list[zipfile.ZipInfo]) -> str:
    more = f" and {len(files) - 10:,} more" * (len(files) > 10)
    return ", ".join(show(file.filename) for file in files[:10]) + more or "it has no data files"
