import logging
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"
# Every core runs tests, so a library's threads would only wait for each other.
os.environ["OMP_NUM_THREADS"] = "1"

IN_MEMORY = "/dev/shm"
ROOM = 2**30  # bytes

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def tmp_path(tmp_path):
    """A folder in memory, where there is room for one. A run syncs its files hundreds of times."""
    if not os.access(IN_MEMORY, os.W_OK) or shutil.disk_usage(IN_MEMORY).free < ROOM:
        yield tmp_path
        return
    with tempfile.TemporaryDirectory(
        prefix="flwr-fsl-", dir=IN_MEMORY, ignore_cleanup_errors=True
    ) as folder:
        yield Path(folder)


@pytest.fixture(autouse=True)
def state_home(tmp_path_factory, monkeypatch):
    """Where a client without a state folder notes what it has joined."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))


@pytest.fixture
def warnings():
    """The messages that flwr-fsl logs as warnings."""
    messages, logger = [], logging.getLogger("flwr.fsl")
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: messages.append(record.getMessage())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)  # A command that an earlier test ran may have raised it.
    yield messages
    logger.removeHandler(handler)


@pytest.fixture
def no_pauses(monkeypatch):
    """Retries do not wait for parties that a test has taken away."""
    monkeypatch.setattr("flwr_fsl.protocol.coordinator.coordinator._LONGEST_PAUSE", 0)


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing a run's curves takes longer than a small run."""
    monkeypatch.setattr("flwr_fsl.experiment.comparison._Comparison._draw", lambda *_: None)
