import pytest

from flwr_fsl.servers import listener


@pytest.fixture(autouse=True)
def short_ticks(monkeypatch):
    """A server in this process notices at once that it should stop."""
    monkeypatch.setattr(listener, "_TICK_SECONDS", 0.01)
