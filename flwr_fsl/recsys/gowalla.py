"""Fetches and reads Gowalla's check-ins, in the split of the NGCF and LightGCN papers."""

import hashlib
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.interactions import Interactions
from flwr_fsl.recsys.movielens import cache_dir

CREDIT = (
    "Gowalla's check-ins were collected by Cho, Myers and Leskovec (2011) and published by SNAP. "
    "They are filtered and split as in the NGCF and LightGCN papers."
)
ADDRESS = (
    "https://raw.githubusercontent.com/kuandeng/LightGCN/"
    "b067ec05f16a24e0e1efe63cd82385f0c469af20/Data/gowalla/"
)


class File(NamedTuple):
    """A published file. Each of its lines is a user and then that user's items."""

    name: str
    size: int
    sha256: str

    def matches(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() == self.sha256


TRAIN = File(
    name="train.txt",
    size=4_633_414,
    sha256="7244696fdeb23911319cf7b689f2e15a3c4c92549c873a5677b44e3f13cc3e62",
)
TEST = File(
    name="test.txt",
    size=1_372_559,
    sha256="099a2a73924e4b754dc6efd730d764f492321b53c38eb93298850c83acf57be3",
)

_TIMEOUT_SECONDS = 30
_CHUNK_BYTES = 1 << 16
_BAR_WIDTH = 30
# While a file is parsed, this number stands for the end of a line. No id is negative.
_LINE_END = -1


def read(file: File) -> Interactions:
    """The rows of `TRAIN` or `TEST`, numbered as `data=file` would number them.

    Every simulation worker loads the data. The hash vouches for the layout, so this does without
    the general reader, which takes several times as long.
    """
    text = b"%d %s" % (_LINE_END, fetch(file).strip().replace(b"\n", b" %d " % _LINE_END))
    numbers = np.fromstring(text, np.int32, sep=" ")
    line_starts = np.flatnonzero(numbers == _LINE_END)
    user_places = line_starts + 1
    # Two numbers of each line are no items: the mark before it, and the user.
    items_by_line = np.diff(line_starts, append=len(numbers)) - 2
    is_item = numbers != _LINE_END
    is_item[user_places] = False

    users, user_ids = _numbered(np.repeat(numbers[user_places], items_by_line))
    items, item_ids = _numbered(numbers[is_item])
    notes = [f"Read {len(users):,} rows with {len(user_ids):,} users and {len(item_ids):,} items."]
    if file == TRAIN:
        notes.insert(0, CREDIT)
    return Interactions(
        users=users,
        items=items,
        ratings=None,
        times=None,
        user_ids=user_ids,
        item_ids=item_ids,
        notes=tuple(notes),
        from_lists=True,
    )


def _numbered(ids: NDArray[np.int32]) -> tuple[NDArray[np.int32], list[str]]:
    """Codes that count up in order of first appearance, and the id of each code as text."""
    first_places = np.full(ids.max() + 1, len(ids))
    np.minimum.at(first_places, ids, np.arange(len(ids)))
    in_order = ids[np.sort(first_places[first_places < len(ids)])]
    code_by_id = np.zeros(len(first_places), np.int32)
    code_by_id[in_order] = np.arange(len(in_order))
    return code_by_id[ids], [str(number) for number in in_order.tolist()]


def fetch(file: File) -> bytes:
    """The checked content of a file in the cache. If it is not there, it is downloaded first."""
    path = cache_dir() / "gowalla" / file.name
    try:
        # A file that is there needs no lock, so that a filled cache may be read-only.
        if not path.exists():
            _fill(path, file)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot keep Gowalla in {path.parent}: {error}. "
            "Set FLWR_FSL_CACHE to a folder that you can write to."
        ) from error
    # A download is checked before it is stored, so a wrong file may be the user's own, and stays.
    if not file.matches(content):
        raise InputError(
            f"{path} is not the published file, whose SHA-256 is {file.sha256}. Delete it to "
            "fetch that one, or read yours with data=file, data.path and data.test_path."
        )
    return content


def _fill(path: Path, file: File) -> None:
    """Download the file, check it, and put it at `path` in one step."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        # Another process may have fetched the file while this one waited for the lock.
        if path.exists():
            return
        content = _download(file, path.parent)
        if not file.matches(content):
            raise _failure(file, "what arrived does not have the expected SHA-256", path.parent)
        partial = path.with_suffix(".partial")
        partial.write_bytes(content)
        partial.replace(path)


def _download(file: File, folder: Path) -> bytes:
    from http.client import HTTPException
    from urllib.request import urlopen

    content = bytearray()
    try:
        with urlopen(ADDRESS + file.name, timeout=_TIMEOUT_SECONDS) as response:
            try:
                # An answer that outgrows the published file is wrong, so it is not read to its end.
                while len(content) <= file.size and (chunk := response.read(_CHUNK_BYTES)):
                    content += chunk
                    _show_progress(file, len(content))
            finally:
                if content and sys.stderr.isatty():
                    print(file=sys.stderr)
    except (OSError, HTTPException) as error:
        raise _failure(file, str(getattr(error, "reason", error)), folder) from None
    return bytes(content)


def _show_progress(file: File, received: int) -> None:
    """Draw the bar. A terminal gets it anew each time, and a log only once it is full."""
    filled = min(_BAR_WIDTH, _BAR_WIDTH * received // file.size)
    bar = ("#" * filled).ljust(_BAR_WIDTH)
    line = f"Fetching Gowalla's {file.name} [{bar}] {received / 1e6:.1f}/{file.size / 1e6:.1f} MB"
    if sys.stderr.isatty():
        print(f"\r{line}", end="", file=sys.stderr, flush=True)
    elif received == file.size:
        print(line, file=sys.stderr)


def _failure(file: File, cause: str, folder: Path) -> InputError:
    return InputError(
        f"Cannot fetch Gowalla's {file.name}: {cause}. Check the network, or get {TRAIN.name} and "
        f"{TEST.name} from {ADDRESS} on another machine, and put them into {folder}."
    )
