"""Reads interactions from tables and lists by user, and refuses what it would have to guess."""

from flwr_fsl.recsys.reader.options import Options
from flwr_fsl.recsys.reader.read import read_interactions

__all__ = ["Options", "read_interactions"]
