"""Gowalla's download, from a server on loopback that has two small files in its place."""

import hashlib
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config import configuration, data
from flwr_fsl.recsys import gowalla

FILES = {
    "train.txt": b"4 15 16 17 18 19\n1 16 12\n2 15 17 18 19 20 21\n0 19 15 16\n",
    "test.txt": b"4 20 12\n1 15\n2\n0 21 30\n",
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.lstrip("/")
        self.server.asked.append(name)
        if name not in self.server.files:
            self.send_error(404)
            return
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.server.files[name])

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Every test here has this, so that none can reach the real address."""
    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.files = dict(FILES)
    server.asked = []
    monkeypatch.setattr(gowalla, "ADDRESS", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("FLWR_FSL_CACHE", str(tmp_path))
    for constant, name in ("TRAIN", "train.txt"), ("TEST", "test.txt"):
        file = gowalla.File(name, len(FILES[name]), hashlib.sha256(FILES[name]).hexdigest())
        monkeypatch.setattr(gowalla, constant, file)
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.005}).start()
    yield server
    server.shutdown()
    server.server_close()
    data._dataset.cache_clear()


def load(*overrides):
    data._dataset.cache_clear()
    return data.load_dataset(configuration.load(overrides))


def test_the_files_are_fetched_once_and_read_as_data_file_reads_them(server, tmp_path, capsys):
    fetched = load("data=gowalla")
    assert f"train.txt [{'#' * 30}]" in capsys.readouterr().err
    assert load("data=gowalla").digest() == fetched.digest()
    assert server.asked == ["train.txt", "test.txt"]

    folder = tmp_path / "gowalla"
    read = load("data=file", f"data.path={folder}/train.txt", f"data.test_path={folder}/test.txt")
    assert (fetched.user_ids, fetched.item_ids) == (read.user_ids, read.item_ids)
    assert (fetched.digest(), fetched.target_facts) == (read.digest(), read.target_facts)


def test_validation_does_not_fetch_the_test_file(server):
    assert load("data=gowalla", "data.holdout=validation").target_facts["interactions"] == 4
    assert server.asked == ["train.txt"]


def test_a_terminal_sees_the_bar_grow(monkeypatch, capsys):
    monkeypatch.setattr(gowalla, "_CHUNK_BYTES", 20)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    gowalla.fetch(gowalla.TRAIN)
    drawn = capsys.readouterr().err.split("\r")[1:]
    assert [bar.count("#") for bar in drawn] == [10, 21, 30]
    assert drawn[-1].endswith("\n")


def test_a_file_that_is_there_is_used_and_a_wrong_one_is_kept(server, tmp_path):
    folder = tmp_path / "gowalla"
    folder.mkdir()
    (folder / "train.txt").write_bytes(FILES["train.txt"])
    (folder / "test.txt").write_bytes(b"my own")
    assert gowalla.fetch(gowalla.TRAIN) == FILES["train.txt"]
    with pytest.raises(InputError, match=r"test\.txt is not the published file"):
        gowalla.fetch(gowalla.TEST)
    assert (server.asked, (folder / "test.txt").read_bytes()) == ([], b"my own")


@pytest.mark.parametrize(
    ("served", "cause"),
    [
        ({}, "Not Found"),
        ({"train.txt": FILES["train.txt"][:-9]}, "SHA-256"),
        ({"train.txt": FILES["train.txt"].replace(b"4", b"5")}, "SHA-256"),
    ],
)
def test_a_bad_download_is_not_kept_and_the_next_try_works(server, tmp_path, served, cause):
    server.files = served
    with pytest.raises(InputError, match=cause):
        gowalla.fetch(gowalla.TRAIN)
    assert not (tmp_path / "gowalla/train.txt").exists()
    server.files = FILES
    assert gowalla.fetch(gowalla.TRAIN) == FILES["train.txt"]


def test_with_no_network_it_says_where_to_put_the_files(server, tmp_path):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError) as refusal:
        gowalla.fetch(gowalla.TRAIN)
    assert f"train.txt and test.txt from {gowalla.ADDRESS}" in str(refusal.value)
    assert f"put them into {tmp_path / 'gowalla'}." in str(refusal.value)


def test_a_cache_that_cannot_be_written_names_the_variable(tmp_path):
    (tmp_path / "gowalla").write_text("a file in the folder's place")
    with pytest.raises(InputError, match="Set FLWR_FSL_CACHE"):
        gowalla.fetch(gowalla.TRAIN)
