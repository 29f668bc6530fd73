"""Outages in a run with privacy, through the strategy, its files and a resume."""

import errno
from unittest.mock import patch

import numpy as np
import pytest

from flwr_fsl import FSL, LocalGrid, Privacy, RunStoppedError
from flwr_fsl.federation import node_records
from flwr_fsl.flower.server.network import FlowerNetwork
from flwr_fsl.protocol.messages import Answer, Close, Open
from tests.apps import arrays_of, client_app, record
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")


def model(rows):
    return record(table=np.zeros((rows, 3), np.float32), bias=np.zeros(2, np.float32))


def start_with_a_full_disk(site, rounds_before):
    """The disk of client 2 is full once so many rounds are done."""
    done = []
    write = node_records.write_whole

    def write_or_fail(path, *rest, **options):
        if path.parent.name == "client-2" and len(done) >= rounds_before:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, *rest, **options)

    strategy = FSL(
        tables=["table"],
        fraction_evaluate=0,
        federation=site.file,
        resume=True,
        directory=site.path / "run",
        connect_timeout=0,
        callback=done.append,
    )
    with patch.object(node_records, "write_whole", write_or_fail):
        strategy.start(site.connect(), model(rows=300), 10)
    return strategy


@pytest.mark.parametrize("rounds_before", [0, 1])
def test_one_clients_full_disk_leaves_the_others_all_their_rounds(rounds_before, tmp_path):
    site = Site(tmp_path, "privacy.epsilon=8")
    del site.configs["client-3"]
    with pytest.raises(RunStoppedError, match="resume"):
        start_with_a_full_disk(site, rounds_before)
    strategy = start_with_a_full_disk(site, rounds_before=99)
    assert strategy.events["skipped_rounds"] == 0
    assert strategy.privacy["epsilon"] <= 8


def start_and_lose(folder, round=None, order=Answer, parties=(), times=0):
    """So many exchanges of this round and order do not reach these parties."""
    exchange = FlowerNetwork.exchange

    def lossy(network, requests):
        nonlocal times
        tasks = [request.tasks[0] for request in requests.values()]
        if times and tasks and tasks[0].tag.round == round and isinstance(tasks[0].order, order):
            times -= 1
            requests = {party: r for party, r in requests.items() if not party.startswith(parties)}
        return exchange(network, requests)

    strategy = FSL(
        tables=["table"], privacy=Privacy(8), directory=folder, resume=True, fraction_evaluate=0
    )
    with patch.object(FlowerNetwork, "exchange", lossy):
        result = strategy.start(LocalGrid(client_app(), 8), model(rows=60), 20)
    return strategy, result


@pytest.mark.parametrize(
    "order, parties", [(Answer, "client"), (Open, ("database-0", "database-1"))]
)
def test_after_an_outage_a_resume_trains_all_twenty_rounds(order, parties, tmp_path):
    with pytest.raises(RunStoppedError, match="Round 2 failed 12 times"):
        start_and_lose(tmp_path, round=2, order=order, parties=parties, times=10**6)
    _, result = start_and_lose(tmp_path)
    assert list(result.train_metrics_clientapp) == list(range(1, 21))


@pytest.mark.parametrize("times", [1, 20])
def test_a_dealer_that_is_lost_in_the_selection_costs_no_round(times, tmp_path):
    _, result = start_and_lose(tmp_path, round=0, order=Close, parties="database-0", times=times)
    assert list(result.train_metrics_clientapp) == list(range(1, 21))


class Idle(FSL):
    def configure_train(self, *_):
        return []


@pytest.mark.parametrize("rows", [12, 300])
def test_a_run_that_loses_its_journal_before_it_has_trained_selects_again(rows, tmp_path):
    options = {
        "tables": ["table"],
        "privacy": Privacy(1e6, clip=4),
        "fraction_evaluate": 0,
        "directory": tmp_path,
    }
    arrays = model(rows)
    Idle(**options, callback=lambda report: True).start(LocalGrid(client_app(), 4), arrays, 3)
    (tmp_path / "journal.sqlite").unlink()

    strategy = FSL(**options, resume=True)
    result = strategy.start(LocalGrid(client_app(), 4), arrays, 3)
    moved = arrays_of(result.arrays)["bias"] - arrays_of(arrays)["bias"]
    assert 0 < strategy.privacy["rows_selected"] <= min(rows, 100)
    np.testing.assert_allclose(moved, 2, atol=0.1)
