"""A client that has trained private arrays in an earlier run goes on from them, or says so."""

import shutil

import numpy as np
import pytest

from flwr_fsl import FSL, FSLMod, LocalGrid, Privacy
from flwr_fsl.flower import calls
from tests.apps import (
    TappedGrid,
    add_one,
    arrays_of,
    client_app,
    initial,
    own_rows,
    partition,
    record,
    reply,
)
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")

AFRESH = "any private arrays start afresh"


class Clients:
    """Three clients with state folders. Each adds 1 to `own`, and notes the value that it got."""

    def __init__(self, path):
        self.path = path
        self.got = []
        self.app = client_app(self.train)

    def train(self, message, context):
        arrays = arrays_of(add_one(message, context))
        if partition(context) == 0:
            self.got.append(arrays["own"].item())
        return reply(message, arrays | {"own": arrays["own"] + 1})

    def grid(self):
        """Each `flwr run` has new contexts."""
        nodes = [{"partition-id": i, "fsl-state": str(self.path / f"c{i}")} for i in range(3)]
        return TappedGrid(self.app, nodes)

    def start(self, arrays=None, rounds=1, grid=None, **options):
        options = {"tables": ["table"], "private": ["own"], "fraction_evaluate": 0} | options
        arrays = arrays or initial(own=np.float32([0]))
        return FSL(**options).start(grid or self.grid(), arrays, rounds).arrays

    def files(self):
        return {path: path.read_bytes() for path in self.path.glob("c*/*/*.state")}


@pytest.fixture
def clients(tmp_path):
    return Clients(tmp_path)


@pytest.mark.parametrize("privacy", [None, Privacy(1e6, clip=4)], ids=["plain", "privacy"])
def test_a_new_run_says_that_it_starts_afresh_and_keeps_the_files(privacy, clients, warnings):
    trained = arrays_of(clients.start(rounds=2, privacy=privacy))
    files = clients.files()
    assert files and not warnings
    grown = np.concatenate([trained["table"], np.ones((2, 3), np.float32)])
    clients.start(record(**trained | {"table": grown}), privacy=privacy)
    assert clients.got == [0, 1, 0]
    assert sum(AFRESH in line for line in warnings) == 1
    assert any(line.startswith("client-0 starts its private arrays afresh") for line in warnings)
    assert files.items() <= clients.files().items()


def test_a_federations_clients_say_so_too(clients, warnings):
    site = Site(clients.path)
    for run in "first", "second":
        assert not warnings
        for store in site.path.glob("*.sqlite"):
            store.unlink()
        grid = site.connect(clients.app)
        clients.start(grid=grid, federation=site.file, directory=site.path / run)
    assert sum(AFRESH in line for line in warnings) == 1


def keeping_arrays(message, context):
    """The built-in recommender keeps its user vectors in this way."""
    context.state["users"] = record(vector=np.ones(2))
    return add_one(message, context)


@pytest.mark.parametrize("handler", [keeping_arrays, add_one])
@pytest.mark.parametrize("same_contexts", [False, True])
def test_arrays_that_the_app_keeps_itself_count_too(handler, same_contexts, clients, warnings):
    clients.app = client_app(handler)
    grid = clients.grid()
    clients.start(initial(), grid=grid, private=[])
    clients.start(initial(), grid=grid if same_contexts else None, private=[])
    assert bool(warnings) == (handler is keeping_arrays and not same_contexts)


def test_with_privacy_the_notice_does_not_show_what_the_app_saved(clients):
    def first_client_keeps_arrays(message, context):
        return (keeping_arrays if partition(context) == 0 else add_one)(message, context)

    clients.app = client_app(first_client_keeps_arrays)
    for _ in range(2):
        grid = clients.grid()
        clients.start(initial(), grid=grid, private=[], privacy=Privacy(8))
    told = {
        grid.partition_of(message.metadata.dst_node_id)
        for message, answer in grid.passed
        if calls.UNUSED_RECORD in answer.content
    }
    assert told == {0, 1, 2}


def test_a_start_from_the_last_result_finds_the_arrays_in_the_state_folder(clients, warnings):
    clients.start(clients.start(rounds=2), rounds=2)
    assert clients.got == [0, 1, 2, 3] and not warnings


def test_an_array_that_was_private_is_not_shared_with_its_trained_values(clients, warnings):
    grid = LocalGrid(client_app(clients.train, FSLMod(own_rows)), 3)
    arrays = initial(own=np.float32([0]), other=np.float32([0]))
    first = clients.start(arrays, 3, grid, private=["own", "other"])
    second = clients.start(first, 1, grid, private=["other"])
    assert arrays_of(second)["own"] == pytest.approx(1, abs=1e-5)
    assert ["drop the private parameters" in line for line in warnings] == [True]


def test_a_run_restored_from_an_older_copy_keeps_the_later_states(clients, warnings):
    run, backup = clients.path / "run", clients.path / "backup"
    clients.start(rounds=0, directory=run)
    shutil.copytree(run, backup)
    clients.start(rounds=3, directory=run, resume=True)
    later = set(clients.files().values())
    clients.start(rounds=1, directory=backup, resume=True)
    assert later and later <= {path.read_bytes() for path in clients.path.rglob("*.state")}
    assert any("has trained up to round 3" in line for line in warnings)
