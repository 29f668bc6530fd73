"""What packed clients are spared: memory in the ServerApp, and files that nothing would read."""

from flwr_fsl import FSL, LocalGrid
from flwr_fsl.experiment.packing import packs, states
from flwr_fsl.experiment.packing.grid import PackedGrid
from flwr_fsl.experiment.packing.node import answer_pack
from flwr_fsl.experiment.packing.states import States
from tests.apps import add_one, client_app, initial
from tests.flower.test_kept_votes import Watched


def test_states_beyond_the_memorys_bound_come_back_from_the_file(monkeypatch):
    monkeypatch.setattr(states, "MEMORY_BYTES", 400)
    held = States()
    for turn in b"ab":
        for partition in range(20):
            held.put(partition, bytes([turn, partition]) * 50)
            assert sum(map(len, held._latest.values())) <= 400
    for partition in range(20):
        assert held.get(partition) == bytes([ord("b"), partition]) * 50
    assert held.get(20) == b""


def test_only_a_client_that_could_restart_keeps_a_file_of_attempts(tmp_path):
    app = client_app(add_one)
    app.query(packs.ACTION)(lambda pack, context: answer_pack(pack, context, app))
    grids = {
        "packed": PackedGrid(LocalGrid(app, 1), partitions=7, supernodes=1),
        "plain": LocalGrid(app, 7),
    }
    files = {}
    for name, grid in grids.items():
        folder = tmp_path / name
        strategy = FSL(tables=["table"], fraction_evaluate=0, databases="nodes", directory=folder)
        strategy.start(grid, initial(), 1)
        files[name] = len(list(folder.glob("clients/*/*.attempts")))
        assert len(list(folder.glob("databases/*.attempts"))) == 4
    assert files == {"packed": 0, "plain": 3}


def test_the_votes_of_all_packed_clients_are_held_once():
    watched = Watched()
    grid = PackedGrid(LocalGrid(watched.app, 2), partitions=4, supernodes=2)
    watched.check_run(grid)
    (votes,) = {id(blob.data): blob.data for blob in grid._votes.values()}.values()
    assert votes
    assert not any(votes in grid._states.get(partition) for partition in range(4))
