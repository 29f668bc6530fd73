"""The store as a log: what it reads after any history, its size, and the way from format 1."""

import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

from flwr_fsl.protocol.messages import Commit
from flwr_fsl.protocol.store import DamagedError, Shares, StoreError
from flwr_fsl.storage import share_records, shares
from flwr_fsl.storage.share_log import ShareLog
from flwr_fsl.storage.shares import ShareStore
from flwr_fsl.storage.sqlite_file import CorruptFileError
from tests.storage.damage import change_record, raise_chunk_number, sql

FORMAT_1 = Path(__file__).parents[1] / "formats/3/run/fsl/databases/database-0.sqlite"


class Table:
    """A store of one table, and a plain array of what it should hold."""

    def __init__(self, path, rows, planes=5):
        self.store = ShareStore(path)
        self.random = np.random.default_rng(0)
        self.rows = np.arange(rows, dtype=np.uint32)
        self.expected = np.zeros((planes, rows), np.uint32)
        self.head = Commit(0, "first")
        self.store.load("me", [Shares(self.rows, 0 * self.rows, self.expected)], self.head)

    def stage(self, count, among=None):
        rows = np.sort(self.random.choice(self.rows[:among], count, replace=False))
        planes = self.random.integers(2**31, size=(len(self.expected), count), dtype=np.uint32)
        commit = Commit(self.head.round + 1, str(planes[0, 0]))
        written = Shares(rows, np.full_like(rows, commit.round), planes)
        self.store.stage("me", commit, self.head, [written])
        return commit, written

    def commit(self, commit, written):
        self.store.commit(commit)
        self.head = commit
        self.expected[:, written.rows] = written.planes

    def write(self, count, among=None):
        self.commit(*self.stage(count, among))

    def check(self, rows=slice(None)):
        found = self.store.read(self.rows[rows], len(self.expected))
        assert np.array_equal(found.planes, self.expected[:, rows])


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(share_records, "_STATEMENT_BYTES", 4000)


@pytest.fixture
def appended(monkeypatch):
    """How many records each append to a log had."""
    counts = []
    append = ShareLog.append

    def counting(log, rows, records):
        counts.append(len(rows))
        append(log, rows, records)

    monkeypatch.setattr(ShareLog, "append", counting)
    return counts


@pytest.mark.parametrize("planes", [1, 33, 300])
def test_any_history_reads_as_a_plain_array_would(planes, tmp_path, small_chunks):
    path = tmp_path / "store"
    table = Table(path, rows=300, planes=planes)
    for step in range(40):
        staged = table.stage(count=table.random.integers(1, 300))
        table.check()
        if step % 5:
            table.commit(*staged)
        if step % 3 == 0:
            table.store.tidy(lambda: None)
        if step % 7 == 0:
            table.store = ShareStore(path)
        table.check(table.random.permutation(300)[:40])
    assert table.store.verify(head=None).whole == table.head


@pytest.mark.parametrize("among", [2000, 300], ids=["all rows", "a few hot rows"])
def test_a_long_run_has_a_bounded_size_and_bounded_work(among, small_chunks, appended):
    table = Table(path=None, rows=2000)

    def pages():
        return table.store._file._memory.execute("PRAGMA page_count").fetchone()[0]

    at_first = pages()
    for _ in range(150):
        appended.clear()
        table.write(count=200, among=among)
        # Cleaning takes whole chunks, so it may move one chunk's 125 records more.
        assert sum(appended) <= 3 * 200 + 125
    assert pages() < 1.8 * at_first
    table.check()


def test_new_rows_are_added_without_moving_the_old(appended):
    table = Table(path=None, rows=2000)
    new = np.uint32([5000, 5001])
    with pytest.raises(DamagedError) as missing:
        table.store.read(np.uint32([3, *new]), planes=5)
    assert missing.value.rows.tolist() == new.tolist()
    appended.clear()
    table.store.install("me", [Shares(new, 0 * new, np.ones((9, 2), np.uint32))], completes=None)
    assert appended == [2]
    assert table.store.read(new, planes=9).planes.all()
    table.check()


def test_a_store_tells_its_status_without_reading_its_log(tmp_path):
    table = Table(tmp_path / "store", rows=10)
    sql(tmp_path / "store", "DROP TABLE chunks")
    assert ShareStore(tmp_path / "store").status().whole == table.head


def test_an_open_store_notices_that_its_file_was_changed(tmp_path):
    path = tmp_path / "store"
    table = Table(path, rows=50)
    table.write(count=40)
    staged = table.stage(count=40)
    before_commit = path.read_bytes()
    expected = table.expected.copy()
    table.commit(*staged)
    table.check()

    path.write_bytes(before_commit)
    table.expected = expected
    table.check()

    first = table.store
    table.store = ShareStore(path)
    for _ in range(3):
        table.write(count=40)
    table.store = first
    table.check()


def failing_save(*_):
    raise OSError("the disk is gone")


def test_a_failure_after_cleaning_loses_nothing(tmp_path, monkeypatch):
    table = Table(tmp_path / "store", rows=50)
    table.write(count=45)
    with monkeypatch.context() as patch, pytest.raises(StoreError, match="disk is gone"):
        patch.setattr(shares, "_save_state", failing_save)
        table.store.tidy(lambda: None)
    table.check()
    table.write(count=45)
    table.check()


def test_damage_stays_known_through_cleaning_and_ends_with_a_repair(tmp_path):
    path = tmp_path / "store"
    table = Table(path, rows=50)
    change_record(path, 49, lambda record: record[:9] + b"!" + record[10:])
    for _ in range(3):
        table.write(count=45, among=45)
    assert not sql(path, "SELECT 1 FROM chunks WHERE number = 1")
    with pytest.raises(DamagedError) as damaged:
        table.check()
    assert damaged.value.rows.tolist() == [49]
    with pytest.raises(CorruptFileError, match="fails its checksum"):
        table.store.verify(head=None)

    row = table.rows[49:]
    table.store.install("me", [Shares(row, 0 * row, table.expected[:, 49:])], completes=None)
    assert table.store.verify(head=None).whole == table.head


def test_a_damaged_key_that_hides_all_later_chunks_is_reported_and_ends_with_a_repair(tmp_path):
    path = tmp_path / "store"
    table = Table(path, rows=50)
    for _ in range(3):
        table.write(count=1)
    raise_chunk_number(path, number=3)
    table.store = ShareStore(path)
    with pytest.raises(CorruptFileError, match="out of order"):
        table.store.verify(head=None)

    # A repair's own chunk would be hidden too, so the store must begin anew.
    repaired = [Shares(table.rows, 0 * table.rows, table.expected)]
    with pytest.raises(CorruptFileError):
        table.store.install("me", repaired, completes=table.head)
    assert table.store.status().whole is None
    assert len(list(tmp_path.glob("store.damaged-*"))) == 1
    table.store.install("me", repaired, completes=table.head)
    table.check()


class Earlier:
    """A copy of a store of format 1, with its newest records as plain SQL finds them."""

    def __init__(self, tmp_path):
        self.path = Path(shutil.copy(FORMAT_1, tmp_path))
        self.store = ShareStore(self.path)
        self.records = dict(sql(self.path, "SELECT * FROM shares"))
        staged = dict(sql(self.path, "SELECT * FROM staged"))
        assert staged and self.format() == 1
        self.records |= staged
        self.head = self.store.status().whole

    def format(self):
        return sql(self.path, "PRAGMA user_version")[0][0]

    def stage_nothing(self):
        self.store.stage(self.store.owner(), Commit(9, "next"), self.head, [])

    def check(self):
        assert self.store.status().whole == self.head
        for row, record in self.records.items():
            _, version, *share, _ = np.frombuffer(record, "<u4")
            found = self.store.read(np.uint32([row]), len(share))
            assert (found.versions[0], found.planes[:, 0].tolist()) == (version, share)


def test_format_1_is_read_as_it_is_and_converted_by_its_next_write(tmp_path):
    earlier = Earlier(tmp_path)
    earlier.check()
    assert earlier.store.verify(head=None).whole == earlier.head
    assert earlier.path.read_bytes() == FORMAT_1.read_bytes()
    earlier.stage_nothing()
    assert earlier.format() == 2
    earlier.check()


def test_a_crash_at_any_statement_of_the_conversion_loses_nothing(tmp_path, monkeypatch):
    earlier = Earlier(tmp_path)
    connect = sqlite3.connect
    crashes = []

    def copy_the_files(_):
        folder = tmp_path / f"crash {len(crashes)}"
        folder.mkdir()
        for path in tmp_path.glob("database-0.*"):
            shutil.copy(path, folder)
        crashes.append(folder / earlier.path.name)

    def watched(*arguments, **options):
        connection = connect(*arguments, **options)
        # With so small a cache, changed pages reach the file before the commit.
        connection.execute("PRAGMA cache_spill = 1")
        connection.set_trace_callback(copy_the_files)
        return connection

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", watched)
        earlier.stage_nothing()
    assert len(crashes) > 20
    for path in crashes:
        earlier.store = ShareStore(path)
        earlier.check()


def test_a_disk_too_full_for_the_conversion_leaves_format_1_readable(tmp_path, monkeypatch):
    earlier = Earlier(tmp_path)
    sql(earlier.path, "VACUUM")
    connect = sqlite3.connect

    def with_no_room(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA max_page_count = 1")
        return connection

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", with_no_room)
        with pytest.raises(StoreError, match="disk is full"):
            earlier.stage_nothing()
        earlier.check()
    earlier.stage_nothing()
    earlier.check()


@pytest.mark.parametrize("damage", ["x'00'", "NULL", "zeroblob(length(record))"])
def test_a_damaged_row_of_format_1_is_still_damaged_after_the_conversion(damage, tmp_path):
    earlier = Earlier(tmp_path)
    for table in "shares", "staged":
        sql(earlier.path, f"UPDATE {table} SET record = {damage} WHERE row = 2")
    planes = len(earlier.records.pop(2)) // 4 - 3
    earlier.stage_nothing()
    earlier.check()
    with pytest.raises(DamagedError):
        earlier.store.read(np.uint32([2]), planes)
