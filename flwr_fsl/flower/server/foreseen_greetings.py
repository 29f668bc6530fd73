"""What simulated clients would say if they were greeted, which their partitions alone decide."""

from collections.abc import Collection
from pathlib import Path

from flwr.serverapp import Grid

from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.federation.sealing import CLIENT
from flwr_fsl.flower.calls import Greeting, RunSettings
from flwr_fsl.flower.grids import partitions_of


def foresee(grid: Grid, nodes: Collection[int], run_settings: RunSettings) -> dict[int, Greeting]:
    """The greetings of those `nodes` that are simulated clients, in the order of their partitions.

    A wrong one does no harm, since a node refuses any request that is for another address.
    """
    partitions = partitions_of(grid)
    folder = RunFolder(Path(run_settings.directory)) if run_settings.directory else None
    if run_settings.sealed and not (folder and folder.has_client_keys):
        return {}
    clients = sorted(partitions, key=partitions.__getitem__)
    if run_settings.database_nodes:
        # Database nodes are the last N partitions, and each has to say what its store holds.
        clients = clients[: -run_settings.parameters.N]

    wanted = set(nodes)
    foreseen = {node: partitions[node] for node in clients if node in wanted}
    if not (run_settings.sealed and folder):
        return {node: Greeting(f"{CLIENT}-{own}", own) for node, own in foreseen.items()}
    public_keys = folder.public_client_keys(foreseen.values())
    return {
        node: Greeting(f"{CLIENT}-{key}", partition, key=key)
        for (node, partition), key in zip(foreseen.items(), public_keys, strict=True)
    }


def came_true(foreseen: Greeting, given: Greeting | None) -> bool:
    """Whether a node has greeted as the party that was foreseen."""
    if given is None:
        return False
    return (given.address, given.partition) == (foreseen.address, foreseen.partition)
