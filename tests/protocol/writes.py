"""Makes the coordinator take one write of own rows, whatever the two would cost."""

from flwr_fsl.protocol.transfers import writes


def prefer(monkeypatch, write):
    """With "matrices", it still takes point functions where fewer than four teams are up."""
    monkeypatch.setattr(writes, "matrices_are_cheaper", lambda setup, plan: write == "matrices")
