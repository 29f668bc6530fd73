"""Kernels give the same results on several threads as on one."""

import threading

import numpy as np
import pytest

from flwr_fsl.coding import threads
from flwr_fsl.protocol.transfers import writes
from tests.rig import Rig


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "_threads", 3)
    monkeypatch.setattr(threads, "_FEWEST_STEPS", 1)


def test_the_parts_run_at_the_same_time_and_cover_all(three_threads):
    all_have_begun = threading.Barrier(3, timeout=60)

    def work(part):
        all_have_begun.wait()
        return list(part)

    assert threads.spread(work, count=7, steps=7) == [[0, 1], [2, 3], [4, 5, 6]]


def test_little_work_stays_on_the_callers_thread(monkeypatch):
    monkeypatch.setattr(threads, "_threads", 8)
    used = threads.spread(lambda part: threading.current_thread(), count=100, steps=1000)
    assert used == [threading.current_thread()]


@pytest.mark.parametrize("matrices", [True, False])
def test_own_rows_are_read_and_written_alike(matrices, three_threads, monkeypatch):
    monkeypatch.setattr(writes, "matrices_are_cheaper", lambda setup, plan: matrices)
    rig = Rig(bounds=(2,))
    read = []
    worker = rig.workers["client-0"]
    train = worker.train

    def noting(round, rows, values, examples):
        read.append(np.array_equal(values[0], rig.expected(round - 1)[rows]))
        return train(round, rows, values, examples)

    worker.train = noting
    rig.train(2)
    rig.assert_model(2)
    assert read == [True, True]
