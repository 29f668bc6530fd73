import pytest

from flwr_fsl.protocol.transfers import early_query


@pytest.fixture
def late_queries(monkeypatch):
    """Clients are sent the order `Query`, as they are for a very large table."""
    monkeypatch.setattr(early_query, "pays", lambda setup, bounds: False)
