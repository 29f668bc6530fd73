"""What is synced to the disk, and in which order."""

import errno
import os
import sys
from types import SimpleNamespace

import pytest

from flwr_fsl.storage import files
from flwr_fsl.storage.sqlite_file import CorruptFileError, SqliteFile, set_aside


@pytest.fixture
def synced(tmp_path, monkeypatch):
    """What each synced folder held at the time, with "file" for a synced file."""
    if sys.platform != "linux":
        pytest.skip("other systems sync otherwise")
    seen = []

    def fsync(descriptor):
        seen.append(sorted(os.listdir(descriptor)) if os.path.isdir(descriptor) else "file")  # noqa: PTH112, PTH208

    monkeypatch.setattr(os, "fsync", fsync)
    return seen


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_new_folders_the_file_and_its_new_name_are_synced(tmp_path, synced):
    files.write_whole(tmp_path / "a/b/c", b"1")
    assert synced == [["a"], ["b"], "file", ["c"]]
    synced.clear()
    files.write_whole(tmp_path / "a/b/c", b"2")
    assert synced == ["file", ["c"]]


def test_a_runs_new_folder_is_synced(tmp_path, synced):
    with files.exclusive(tmp_path / "run"):
        assert synced == [["run"]]


def test_a_sqlite_file_is_synced_when_made_and_when_set_aside(tmp_path, synced):
    file = SqliteFile(path := tmp_path / "a/store", b"test", 1, ["t (x)"])
    for _ in range(2):
        with file.transaction() as connection:
            assert connection.execute("PRAGMA fullfsync").fetchone() == (1,)
        assert synced == [["a"], ["store"]]
    set_aside(path, CorruptFileError("damaged"))
    assert [name.partition("-")[0] for name in synced[2]] == ["store.damaged"]


@pytest.mark.parametrize(
    ("call", "code"), [("open", errno.EACCES), ("fsync", errno.EINVAL), ("fsync", errno.ENOTSUP)]
)
def test_a_folder_that_cannot_be_synced_is_no_failure(tmp_path, monkeypatch, call, code):
    real = getattr(os, call)

    def refuse_folders(target, *rest):
        return (failing(code) if os.path.isdir(target) else real)(target, *rest)  # noqa: PTH112

    monkeypatch.setattr(os, call, refuse_folders)
    files.write_whole(tmp_path / "a/b", b"1")
    assert (tmp_path / "a/b").read_bytes() == b"1"


def test_a_failing_disk_is(tmp_path, synced, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(OSError):
        files.sync_folder(tmp_path)


def test_macos_gets_the_full_sync_or_else_the_plain_one(tmp_path, synced, monkeypatch):
    full = []
    fcntl = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda _, command: full.append(command))
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="darwin"))
    files.write_whole(tmp_path / "a", b"1")
    assert (full, synced) == ([51, 51], [])
    fcntl.fcntl = failing(errno.ENOTSUP)
    files.write_whole(tmp_path / "a", b"2")
    assert synced == ["file", ["a"]]
