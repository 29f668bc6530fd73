"""A seed samples simulated clients without greeting them all, and samples the same ones."""

from types import SimpleNamespace

import pytest
from flwr.server.superlink.fleet.vce.vce_api import _register_nodes
from flwr.server.superlink.linkstate import InMemoryLinkState
from flwr.supercore.object_store.in_memory_object_store import InMemoryObjectStore
from flwr.superlink.federation import NoOpFederationManager
from flwr.superlink.grid.inmemory_grid import InMemoryGrid

from flwr_fsl import FSL
from flwr_fsl.federation import keys
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower import calls
from flwr_fsl.flower.grids import partitions_of
from flwr_fsl.protocol.parameters import Parameters
from tests.apps import TappedGrid, add_one, arrays_of, assert_close, client_app, initial

CLIENTS = 10


class SilentGrid(TappedGrid):
    """It does not know its nodes' partitions, like a deployment's Grid."""

    def partitions(self):
        return {}


class MistakenGrid(TappedGrid):
    def partitions(self):
        return {node: CLIENTS - 1 - own for node, own in super().partitions().items()}


def train(kind, database_nodes=0, **options):
    """The model after two rounds of three clients, and how many nodes were greeted."""
    grid = kind(client_app(add_one), CLIENTS + database_nodes)
    strategy = FSL(tables=["table"], fraction_train=0.3, fraction_evaluate=0, seed=5, **options)
    result = strategy.start(grid, initial(), 2)
    sent = [calls.unpack(message.content, calls.Call) for message, _ in grid.passed]
    return result.arrays, sum(call.request is None for call in sent)


def test_only_two_clients_are_greeted_and_the_sample_is_that_of_greeting_all():
    expected, greeted = train(SilentGrid)
    assert greeted == CLIENTS
    model, greeted = train(TappedGrid)
    assert greeted == 2
    assert_close(model, arrays_of(expected))


def test_all_are_greeted_if_the_grid_is_wrong_about_its_partitions():
    expected, _ = train(SilentGrid)
    model, greeted = train(MistakenGrid)
    assert greeted == CLIENTS
    assert_close(model, arrays_of(expected))


def test_sealed_clients_are_foreseen_too_and_database_nodes_are_greeted(tmp_path):
    _, greeted = train(TappedGrid, database_nodes=4, databases="nodes", directory=tmp_path)
    assert greeted == 2 + 4
    assert not list(tmp_path.glob("keys/client-*"))


@pytest.mark.parametrize("has_own_file", [False, True])
def test_each_simulated_client_has_a_lasting_key_of_its_own(tmp_path, has_own_file):
    def public_keys(folder):
        folder.simulate_federation(Parameters.resolve())
        return [keys.public_text(folder.client_key(partition)) for partition in range(3)]

    folder = RunFolder(tmp_path / "run")
    stored = keys.generate(folder.key("client-1")) if has_own_file else None
    first = public_keys(folder)
    assert first == public_keys(folder) == folder.public_client_keys(range(3))
    assert (first[1] == stored) == has_own_file
    assert len({*first, *public_keys(RunFolder(tmp_path / "other"))}) == 6


def test_the_partitions_of_flowers_simulation_are_those_that_it_registered():
    state = InMemoryLinkState(NoOpFederationManager(), InMemoryObjectStore())
    factory = SimpleNamespace(state=lambda: state)
    registered = _register_nodes(CLIENTS, factory)
    assert partitions_of(InMemoryGrid(factory)) == registered
