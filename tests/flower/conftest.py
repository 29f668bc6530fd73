"""Fixtures that spare these tests from waiting for the disk, for other cores and for deadlines."""

import os
import sys
import tempfile
import threading
from pathlib import Path

import pytest

from flwr_fsl.flower import polling
from flwr_fsl.flower.server import exchange

IN_MEMORY = "/dev/shm"


@pytest.fixture
def tmp_path(tmp_path):
    """A folder in memory, where there is one. A run syncs its files hundreds of times."""
    if not os.access(IN_MEMORY, os.W_OK):
        yield tmp_path
        return
    with tempfile.TemporaryDirectory(prefix="flwr-fsl-", dir=IN_MEMORY) as folder:
        yield Path(folder)


@pytest.fixture(autouse=True)
def one_torch_thread():
    """On a busy machine, torch's threads wait for each other far longer than a tiny model takes."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


class Clock:
    """Stands in for the module `time`. Its time passes only in waits, and those end at once."""

    def __init__(self):
        self.now = 1000.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    """Exchanges keep their deadlines by a `Clock`, so a busy machine makes no reply late.

    A pull takes no time, unless the Grid has set `is_stuck` on its thread. Then a wait for it
    takes all the time that it was given.
    """
    clock = Clock()

    def join(pull, timeout):
        while pull.is_alive() and not getattr(pull, "is_stuck", False):
            threading.Thread.join(pull, timeout=0.001)
        if pull.is_alive():
            clock.sleep(timeout)

    monkeypatch.setattr(polling, "time", clock)
    monkeypatch.setattr(exchange, "time", clock)
    monkeypatch.setattr(polling._Pull, "join", join)
    return clock
