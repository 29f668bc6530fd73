"""A clock that spares these tests from waiting for deadlines."""

import threading

import pytest

from flwr_fsl.flower import polling
from flwr_fsl.flower.server import exchange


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
