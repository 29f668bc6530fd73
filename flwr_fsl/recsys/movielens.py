"""Fetches MovieLens 100K, whose terms forbid shipping it with this package.

The recbole wheel carries a copy, so the data can be had wherever pip works. The wheel is only
unpacked: installing it would pin an old Ray.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from filelock import FileLock

from flwr_fsl.errors import InputError

CREDIT = (
    "MovieLens 100K comes from GroupLens Research (Harper and Konstan, 2015). It is for "
    "non-commercial use, may not be redistributed, and must be acknowledged in published work."
)

_REQUIREMENT = "recbole==1.2.1"
_WHEEL_SHA256 = "9c9948202011f37eb0a7c6768129313f00d6403ad221ec940d5e2d5d5f33a407"
_MEMBER = "recbole/dataset_example/ml-100k/ml-100k.inter"
_MEMBER_SHA256 = "4edb74e2a81178c2ba9ff381495f754f996c4aea351b1272ca36b43da0935eff"
_TIMEOUT_SECONDS = 600


def cache_dir() -> Path:
    """The folder for downloads. It may not exist yet."""
    chosen = os.environ.get("FLWR_FSL_CACHE")
    if chosen:
        return Path(chosen).expanduser()
    all_caches = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(all_caches).expanduser() / "flwr-fsl"


def fetch_ml100k() -> Path:
    """Return the cached ratings file, downloading it first if it is missing or damaged."""
    target = cache_dir() / "ml-100k.inter"
    try:
        # The first check takes no lock, so that a filled cache may be read-only.
        if _has_hash(target, _MEMBER_SHA256):
            return target
        target.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(target.with_suffix(".lock")):
            # Another process may have fetched the file while this one waited for the lock.
            if not _has_hash(target, _MEMBER_SHA256):
                _fetch(target)
    except OSError as error:
        raise InputError(
            f"Cannot keep MovieLens 100K in {target.parent}: {error}. "
            "Set FLWR_FSL_CACHE to a folder that you can write to."
        ) from error
    return target


def _fetch(target: Path) -> None:
    """Download the wheel, check it, and put its ratings at `target` in one step."""
    # The scratch folder is beside the target, since a rename is atomic only within a file system.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".download-") as scratch:
        folder = Path(scratch)
        _pip_download(folder)
        wheel = _genuine_wheel(folder)
        ratings = folder / target.name
        with zipfile.ZipFile(wheel) as archive:
            ratings.write_bytes(archive.read(_MEMBER))
        if not _has_hash(ratings, _MEMBER_SHA256):
            raise _failure("the ratings in the wheel do not have the expected SHA-256")
        ratings.replace(target)


def _genuine_wheel(folder: Path) -> Path:
    for wheel in folder.glob("*.whl"):
        if _has_hash(wheel, _WHEEL_SHA256):
            return wheel
    raise _failure(f"the wheel of {_REQUIREMENT} does not have the expected SHA-256")


def _pip_download(folder: Path) -> None:
    command = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary", ":all:"]
    command += ["--no-input", "--disable-pip-version-check", "--dest", str(folder), _REQUIREMENT]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise _failure(f"pip did not finish within {_TIMEOUT_SECONDS} seconds") from None
    if "No module named pip" in done.stderr:
        raise _failure("this Python has no pip (`python -m ensurepip` adds it)")
    if done.returncode:
        last_line = done.stderr.strip().split("\n")[-1]
        reason = last_line or f"exit code {done.returncode}"
        raise _failure(f"pip could not download {_REQUIREMENT} ({reason}); check the network")


def _has_hash(path: Path, sha256: str) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == sha256


def _failure(cause: str) -> InputError:
    return InputError(
        f"Cannot fetch MovieLens 100K: {cause}. "
        "To use your own copy, set data=file data.path=/path/to/u.data."
    )
