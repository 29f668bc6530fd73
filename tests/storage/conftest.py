import pytest


@pytest.fixture
def tmp_path(tmp_path_factory):
    """These tests are about the disk, so their folder is on it and not in memory."""
    return tmp_path_factory.mktemp("storage")
