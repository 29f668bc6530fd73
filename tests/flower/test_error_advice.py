"""What the coordinator and a client say when an app fails, above all after a growth."""

import numpy as np
import pytest
from flwr.app import Message, RecordDict

from flwr_fsl import FSL, LocalGrid, RunStoppedError
from flwr_fsl.cli import client as command
from flwr_fsl.federation import keys
from flwr_fsl.federation.sealing import CLIENT, address_of
from flwr_fsl.flower import calls, kept_votes
from flwr_fsl.flower.client import error_replies
from flwr_fsl.protocol.messages import ProblemKind, Reply
from tests.apps import TappedGrid, arrays_of, client_app, partition, record, reply
from tests.flower.guarded import all_that_left, connect, guarded, start, unguarded
from tests.flower.superlink import SuperLink
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")

GREW = "table grew from 12 to 15 rows. An app that fixes a table's size must be updated"


def app_that_fails(fails):
    """`fails` gets a client's partition and the number of rows that it was sent."""

    def train(message, context):
        arrays = arrays_of(message)
        if fails(partition(context), len(arrays["table"])):
            raise ZeroDivisionError("size mismatch")
        return reply(message, arrays)

    return client_app(train)


def resume(folder, grid, rows, rounds):
    strategy = FSL(tables=["table"], fraction_evaluate=0, directory=folder, resume=True, grow=True)
    return strategy.start(grid, record(table=np.zeros((rows, 3), np.float32)), rounds)


def grow_with_stale_clients(folder, stale, clients):
    app = app_that_fails(lambda client, rows: client in stale and rows != 12)
    resume(folder, LocalGrid(app, clients), rows=12, rounds=1)
    resume(folder, LocalGrid(app, clients), rows=15, rounds=2)


def test_a_growth_is_named_when_every_app_fails_after_it(tmp_path):
    with pytest.raises(RunStoppedError, match=f"Every client failed in round 2.*{GREW}"):
        grow_with_stale_clients(tmp_path, stale={0, 1, 2}, clients=3)

    # The journal still knows of the growth in the next session.
    broken = app_that_fails(lambda client, rows: True)
    with pytest.raises(RunStoppedError, match=GREW):
        resume(tmp_path, LocalGrid(broken, 3), rows=15, rounds=2)

    mended = app_that_fails(lambda client, rows: False)
    resume(tmp_path, LocalGrid(mended, 3), rows=15, rounds=2)
    with pytest.raises(RunStoppedError, match="Every client failed in round 3") as caught:
        resume(tmp_path, LocalGrid(broken, 3), rows=15, rounds=3)
    assert "grew" not in str(caught.value)


def test_one_stale_client_that_is_needed_is_not_called_missing(tmp_path):
    with pytest.raises(RunStoppedError, match=f"on the clients that failed.*{GREW}") as caught:
        grow_with_stale_clients(tmp_path, stale={2}, clients=3)
    assert "missing" not in str(caught.value)


@pytest.mark.parametrize(("stale", "count"), [({2}, 1), (set(), 0)])
def test_a_round_that_does_without_a_stale_client_warns(tmp_path, warnings, stale, count):
    grow_with_stale_clients(tmp_path, stale, clients=4)
    assert sum(GREW in warning for warning in warnings) == count


def test_the_error_gives_the_id_of_the_node_whose_log_has_the_cause(tmp_path):
    grid = TappedGrid(app_that_fails(lambda client, rows: client == 1), 3)
    (node,) = (node for node in grid.contexts if grid.partition_of(node) == 1)
    with pytest.raises(RunStoppedError, match=rf"client-1: .*; see the log of node {node}\)"):
        resume(tmp_path, grid, rows=12, rounds=1)


@pytest.mark.parametrize("gate", [guarded, unguarded])
def test_a_client_says_that_its_app_failed_and_logs_why_once(tmp_path, gate, warnings):
    site = Site(tmp_path)
    grid = connect(site, gate(app_that_fails(lambda client, rows: client == 0)))
    assert start(site, grid).train_metrics_clientapp.keys() == {1}

    left_out = [warning for warning in warnings if "leaves out" in warning]
    assert "its app failed" in left_out[0]
    assert b"ZeroDivisionError" not in all_that_left(grid)
    crashes = warnings.count("The ClientApp raised an error")
    assert crashes > 0
    assert warnings.count("A task was refused: 'its app raised ZeroDivisionError'") == crashes


def test_every_kind_of_problem_has_words():
    assert error_replies._MEANINGS.keys() == set(ProblemKind)


def test_a_client_without_a_federation_file_can_ask_for_privacys_votes_again():
    message = Message(RecordDict(), dst_node_id=1, message_type="train")
    lacking = Message(calls.pack(Reply(problem=kept_votes.LACKING)), reply_to=message)
    sent = error_replies.without_error_texts(lacking, message)
    assert calls.unpack(sent.content, Reply).problem == kept_votes.LACKING


@pytest.mark.parametrize("has_key", [True, False])
def test_a_client_logs_the_name_that_the_coordinator_uses(tmp_path, monkeypatch, has_key):
    site = Site(tmp_path, listed=False)
    config = f"fsl-federation='{site.file}'"
    if has_key:
        config += f" fsl-state='{tmp_path / 'state'}'"
    told = []
    monkeypatch.setattr(command.log, "info", lambda text, *values: told.append(text % values))
    link = SuperLink(tmp_path, monkeypatch)
    assert link.serve(client_app(), idle_once(), f"--node-config={config}") == 0

    expected = []
    if has_key:
        name = address_of(CLIENT, keys.load_private(tmp_path / "state/client.key"))
        expected = [f"The coordinator's messages call this node {name}"]
    assert [line for line in told if "call this node" in line] == expected


def idle_once():
    yield
