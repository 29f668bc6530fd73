"""Stores on disk: damage, a full disk, and resuming."""

import re
import shutil
import sqlite3

import numpy as np
import pytest
from flwr.app import ConfigRecord

from flwr_fsl import FSL, FSLError, InputError, RunStoppedError
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.grids import LocalGrid
from flwr_fsl.flower.server.network import FlowerNetwork
from flwr_fsl.protocol import batch
from flwr_fsl.protocol.coordinator import retry_state
from flwr_fsl.protocol.messages import Commit, Install
from flwr_fsl.protocol.store import Shares, StoreError
from flwr_fsl.storage import files
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.storage.shares import ShareStore
from tests.apps import add_one, after_add_one, arrays_of, assert_close, client_app, initial, reply
from tests.rig import Rig
from tests.storage.damage import change_record, record_of, sql

pytestmark = pytest.mark.usefixtures("no_pauses")
ONE_WITHOUT_1 = after_add_one(1, [0, 2, 3])["table"] - arrays_of(initial())["table"]


def counting(message, context):
    """Its private step count enters the model, so a lost or repeated step shows."""
    steps = context.state.setdefault("steps", ConfigRecord({"count": 0}))
    steps["count"] += 1
    arrays = arrays_of(add_one(message, context))
    arrays["bias"] += steps["count"] - message.content["config"]["server-round"]
    return reply(message, arrays, loss=1.0)


def run(path, rounds, nodes=4, arrays=None, **options):
    strategy = FSL(
        **{"tables": ["table"], "fraction_evaluate": 0, "resume": True} | options, directory=path
    )
    return strategy.start(
        LocalGrid(client_app(counting), nodes), arrays or initial(), rounds
    ), strategy.events


def spoil_row(path, row):
    change_record(path, row, lambda record: record[:10] + bytes([record[10] ^ 1]) + record[11:])


def lose_last_write(path):
    sql(path, "DELETE FROM chunks WHERE number = (SELECT max(number) FROM chunks)")


DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:2500]),
    "overwritten": lambda path: path.write_bytes(b"not a database" * 500),
}
STORE_DAMAGE = DAMAGE | {
    "one bit": lambda path: spoil_row(path, 7),
    "a lost row": lambda path: change_record(path, 7, lambda record: bytes(len(record))),
    "swapped rows": lambda path: change_record(path, 7, lambda _: record_of(path, 8)),
    "a lost write": lose_last_write,
    "lost pages": lambda path: sql(path, "DELETE FROM pages"),
    "a list of rows": lambda path: sql(path, "UPDATE chunks SET listing = x'00'"),
    "its state": lambda path: sql(path, "UPDATE state SET value = x'00'"),
    "a lost table": lambda path: sql(path, "DROP TABLE pages"),
}


@pytest.mark.parametrize("damage", STORE_DAMAGE)
def test_a_damaged_store_is_repaired_from_the_others(damage, tmp_path):
    run(tmp_path, 2)
    STORE_DAMAGE[damage](RunFolder(tmp_path).store(1))
    result, events = run(tmp_path, 3)
    assert_close(result.arrays, after_add_one(3, range(4)))
    assert events["repairs"] == 1
    # The repaired store can now stand in for another.
    RunFolder(tmp_path).store(2).unlink()
    assert_close(run(tmp_path, 3)[0].arrays, after_add_one(3, range(4)))


def test_different_damaged_rows_in_every_store_are_all_repaired(tmp_path):
    run(tmp_path, 1)
    for database in range(4):
        spoil_row(RunFolder(tmp_path).store(database), 5 + database)
    result, events = run(tmp_path, 2)
    assert_close(result.arrays, after_add_one(2, range(4)))
    assert events["repairs"] == 4


def test_a_store_restored_from_an_old_backup_is_brought_up_to_date(tmp_path):
    store = RunFolder(tmp_path).store(0)
    run(tmp_path, 1)
    backup = store.read_bytes()
    run(tmp_path, 3)
    store.write_bytes(backup)
    result, events = run(tmp_path, 4)
    assert_close(result.arrays, after_add_one(4, range(4)))
    assert events["repairs"] == 1


def test_too_many_lost_stores_stop_the_run(tmp_path):
    run(tmp_path, 1)
    for database in 0, 3:
        RunFolder(tmp_path).store(database).unlink()
    with pytest.raises(RunStoppedError, match="3 databases must be up to date, but 2 are"):
        run(tmp_path, 2)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_lost_journal_is_rebuilt_from_the_databases(damage, tmp_path):
    run(tmp_path, 2)
    DAMAGE[damage](RunFolder(tmp_path).journal)
    assert_close(run(tmp_path, 3)[0].arrays, after_add_one(3, range(4)))
    RunFolder(tmp_path).store(2).unlink()
    assert_close(run(tmp_path, 4)[0].arrays, after_add_one(4, range(4)))


@pytest.mark.parametrize("change", [{"fraction_bits": 20}, {"delta": 1}])
def test_other_settings_are_refused_even_without_the_journal(change, tmp_path):
    run(tmp_path, 1)
    RunFolder(tmp_path).journal.unlink()
    with pytest.raises(FSLError, match="settings"):
        run(tmp_path, 2, **change)
    assert_close(run(tmp_path, 2)[0].arrays, after_add_one(2, range(4)))


def test_an_old_journal_cannot_roll_the_model_back(tmp_path):
    journal = RunFolder(tmp_path).journal
    run(tmp_path, 1)
    backup = journal.read_bytes()
    run(tmp_path, 2)
    journal.write_bytes(backup)
    with pytest.raises(RunStoppedError, match="hold rounds after 1"):
        run(tmp_path, 3)


@pytest.mark.parametrize("reached", [1, 2, 4])
def test_a_first_sharing_that_crashes_in_its_second_attempt_resumes_right(
    reached, tmp_path, monkeypatch
):
    monkeypatch.setattr(batch, "PIECE_SYMBOLS", 20)
    exchange, landed = FlowerNetwork.exchange, []

    def flaky(network, requests):
        order = next(iter(requests.values())).tasks[0].order
        if isinstance(order, Install) and landed:
            exchange(network, dict(list(requests.items())[:reached]))
            raise KeyboardInterrupt
        result = exchange(network, requests)
        if isinstance(order, Install) and order.completes:
            landed.append(order)
            del result.replies["database-2"], result.replies["database-3"]
        return result

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FlowerNetwork, "exchange", flaky)
        run(tmp_path, 1)
    stores = [ShareStore(RunFolder(tmp_path).store(database)) for database in range(4)]
    assert [store.status().whole is None for store in stores] == [d < reached for d in range(4)]
    assert_close(run(tmp_path, 1)[0].arrays, after_add_one(1, range(4)))


@pytest.mark.parametrize("committed", [False, True])
def test_a_crash_at_the_commit_steps_no_private_parameter_twice(committed, tmp_path, monkeypatch):
    append = RoundJournal.append

    def crash(journal, entry, rows):
        if entry.commit.round < 2 or committed:
            append(journal, entry, rows)
        if entry.commit.round == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RoundJournal, "append", crash)
        run(tmp_path, 4)
    result, _ = run(tmp_path, 4)
    assert_close(result.arrays, after_add_one(4, range(4)))
    assert list(result.train_metrics_clientapp) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "damage",
    [shutil.rmtree, lambda folder: next(folder.glob("*/round-2.state")).write_bytes(b"FSLc\x01x")],
)
def test_a_client_whose_state_is_lost_is_left_out_and_all_of_them_stop_a_resume(
    damage, tmp_path, warnings
):
    run(tmp_path, 2)
    damage(RunFolder(tmp_path).client(1))
    result, _ = run(tmp_path, 3)
    assert_close(result.arrays, {"table": after_add_one(2, range(4))["table"] + ONE_WITHOUT_1})
    assert any(re.search("client-1.*(missing|unreadable)", text) for text in warnings)
    shutil.rmtree(tmp_path / "clients")
    with pytest.raises(RunStoppedError, match=r"private state of round \d is missing"):
        run(tmp_path, 4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"E": 2}, "E was 1 and is now 2"),
        ({"weighting": "per_row"}, "weighting was examples"),
        ({"arrays": initial(more=np.zeros(1))}, "arrays"),
        ({"resume": False}, "holds a run"),
        ({"rounds": 1}, "already done 2 rounds"),
    ],
)
def test_an_incompatible_resume_is_refused_by_name(change, cause, tmp_path):
    run(tmp_path, 2)
    with pytest.raises(InputError, match=cause):
        run(tmp_path, **{"rounds": 3} | change)
    assert_close(run(tmp_path, 3, randomness="full")[0].arrays, after_add_one(3, range(4)))


def test_a_refused_start_does_not_use_up_the_directory(tmp_path):
    with pytest.raises(InputError, match="Too few nodes"):
        run(tmp_path, 1, nodes=2, resume=False, connect_timeout=0)
    assert_close(run(tmp_path, 1, resume=False, E=2)[0].arrays, after_add_one(1, range(4)))


def test_a_directory_in_use_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LOCK_WAIT", 0)
    with files.exclusive(tmp_path), pytest.raises(InputError, match="in use by another run"):
        run(tmp_path, 1)


@pytest.mark.parametrize("full", [[0], [0, 1, 2, 3]])
def test_a_full_disk_loses_nothing_that_was_committed(full, tmp_path, monkeypatch):
    monkeypatch.setattr("tests.rig.WIDTH", 600)
    monkeypatch.setattr(retry_state, "MOST_FAILURES", 3)
    paths = [tmp_path / f"{database}.sqlite" for database in range(4)]
    rig, connect = Rig(stores=[ShareStore(path) for path in paths]), sqlite3.connect
    rig.train()
    rig.restart()
    for store, path in zip(rig.sandbox.stores, paths, strict=True):
        store.tidy(lambda: None)
        sql(path, "VACUUM")

    def with_no_room(path, **options):
        connection = connect(path, **options)
        if paths.index(path) in full:
            connection.execute("PRAGMA max_page_count = 1")
        return connection

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", with_no_room)
        if len(full) > 1:
            with pytest.raises(RunStoppedError, match="disk is full"):
                rig.train()
        else:
            rig.train()
    rig.restart()
    rig.assert_model(1 if len(full) > 1 else 2)
    assert rig.events.repairs == (len(full) == 1) and not list(tmp_path.glob("*damaged*"))


def filled(path, rows):
    store, everything = ShareStore(path), np.arange(rows, dtype=np.uint32)
    store.install(
        "me",
        [Shares(everything, 0 * everything, np.zeros((3, rows), np.uint32))],
        Commit(0, "first"),
    )
    return store


def test_a_staged_write_shows_only_after_its_own_commit(tmp_path):
    store, rows = filled(tmp_path / "store.sqlite", 5), np.uint32([1, 3])
    store.stage(
        "me",
        Commit(1, "b"),
        Commit(0, "first"),
        [Shares(rows, rows * 0 + 1, np.ones((3, 2), np.uint32))],
    )
    store.commit(Commit(1, "a"))
    assert not store.read(rows, 3).planes.any()
    store.commit(Commit(1, "b"))
    assert store.read(rows, 3).planes.all() and store.status().whole == Commit(1, "b")
    assert (tmp_path / "store.sqlite").stat().st_mode & 0o077 == 0


def test_a_write_takes_as_many_steps_in_a_large_table_as_in_a_small_one():
    def steps(size):
        store, rows, count = filled(None, size), np.arange(0, 100, 4, dtype=np.uint32), []
        # The first read makes the index, once for the life of the process.
        store.read(rows, 3)
        store._file._memory.set_progress_handler(lambda: count.append(1), 10)
        store.stage("me", Commit(1, "a"), Commit(0, "first"), [store.read(rows, 3)])
        store.commit(Commit(1, "a"))
        store.tidy(lambda: None)
        return len(count)

    assert steps(100_000) == pytest.approx(steps(100), rel=0.05)


def test_a_newer_or_foreign_store_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "store.sqlite"
    store = filled(path, 5)
    with pytest.raises(StoreError, match="another model"):
        store.status("someone else")
    sql(path, "PRAGMA user_version = 3")
    before = path.read_bytes()
    with pytest.raises(StoreError, match=r"format 3.*upgrade"):
        store.status()
    assert path.read_bytes() == before
