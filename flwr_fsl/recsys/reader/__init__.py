"""Reads interactions from delimited text and Parquet, and refuses what it would have to guess."""

from flwr_fsl.recsys.reader.read import read_interactions

__all__ = ["read_interactions"]
