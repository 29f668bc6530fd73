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
        try:
            tables = [f for f in files if _is_table(archive, f, options) or len(files) == 1]
        except RuntimeError:  # What zipfile raises for a password, and for an unknown method.
            raise InputError(
                "the zip archive is encrypted, or packed by a method such as Deflate64. Unpack it."
            ) from None
    if len(tables) != 1:
        raise InputError(
            f"the zip archive has {'several tables' if tables else 'no clear table'} of "
            f"interactions ({_listed(tables or files)}). Unpack it, and set data.path to one file."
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
