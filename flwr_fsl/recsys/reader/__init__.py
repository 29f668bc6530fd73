"""Reads interactions from tables and lists by user, and refuses what it would have to guess."""

from flwr_fsl.recsys.reader.catalogue import read_catalogue
from flwr_fsl.recsys.reader.options import Options
from flwr_fsl.recsys.reader.read import is_split_archive, read_interactions, read_test_file

__all__ = ["Options", "is_split_archive", "read_catalogue", "read_interactions", "read_test_file"]
