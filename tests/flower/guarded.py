"""A federation on an in-process Grid, whose nodes answer through the gate of `flwr-fsl client`."""

from flwr.common.serde import message_to_proto

from flwr_fsl import FSL
from flwr_fsl.flower.client.gate import Gate
from flwr_fsl.flower.client.guarded_gate import GuardedGate
from flwr_fsl.flower.node.policy import Policy
from tests.apps import TappedGrid, initial


def guarded(app, **policy):
    return GuardedGate(app, Policy(**policy))


def unguarded(app, run_config=None):
    """The gate of a client without a federation file, which is each test's control."""
    return Gate(app, run_config or {})


def connect(site, gate, overrides=None):
    """`overrides` are what the SuperLink says that the run gave `--run-config`."""

    def answer(message, context):
        return gate.answer(message, context, overrides or {})

    site.grid = TappedGrid(answer, list(site.configs.values()))
    return site.grid


def first_client(grid):
    return next(node for node in grid.contexts if grid.partition_of(node) == 0)


def start(site, grid, rounds=1, arrays=None, train_config=None, **options):
    usual = {"tables": ["table"], "connect_timeout": 0, "fraction_evaluate": 0}
    strategy = FSL(federation=site.file, directory=site.path / "run", **(usual | options))
    return strategy.start(grid, arrays or initial(), rounds, train_config=train_config)


def all_that_left(grid):
    """The bytes of all replies, as the coordinator got them."""
    return b"".join(message_to_proto(reply).SerializeToString() for _, reply in grid.passed)
