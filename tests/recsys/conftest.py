import pytest

from flwr_fsl.recsys.reader import read_interactions


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_interactions(path, **options)

    return read
