import logging
import os

import pytest
from hypothesis import settings

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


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
