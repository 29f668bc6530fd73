"""An app of two tables and a dense array, for the tests of tables that grow."""

import numpy as np

from flwr_fsl import FSL, FSLMod, LocalGrid, open_sealed
from tests.apps import arrays_of, client_app, partition, record, reply

TABLES = ["first", "second"]
SMALL = (8, 6)
LARGE = (11, 8)
LARGEST = (13, 9)


def model(sizes):
    """The initial arrays. A row has the same values whatever the tables' sizes are."""
    arrays = {}
    for seed, (name, rows) in enumerate(zip(TABLES, sizes, strict=True)):
        arrays[name] = np.random.default_rng(seed).random((rows, 3 + seed), np.float32)
    return record(**arrays, bias=np.float32([1, -1]))


def app_using(sizes_by_round):
    """In each round, clients train rows up to these sizes, by steps that need rounding."""

    def rows(message, context):
        sizes = sizes_by_round[message.content["config"]["server-round"]]
        return {
            name: [partition(context), size - 1] for name, size in zip(TABLES, sizes, strict=True)
        }

    def train(message, context):
        arrays = arrays_of(message)
        for name, own in rows(message, context).items():
            arrays[name][own] += np.sin(arrays[name][own] + arrays["bias"][0]) / 7
        arrays["bias"] += np.cos(arrays["bias"] * partition(context)) / 7
        return reply(message, arrays, examples=1 + partition(context))

    return client_app(train, FSLMod(rows))


APP = app_using({1: SMALL, 2: LARGE, 3: LARGEST})


def run(folder, sizes, rounds, app=APP, **options):
    """Start or resume a run with `grow`, and return its model."""
    usual = {"tables": TABLES, "fraction_evaluate": 0, "resume": True, "grow": True}
    strategy = FSL(directory=folder, **usual | options)
    nodes = 8 if options.get("databases") == "nodes" else 4
    result = strategy.start(LocalGrid(app, nodes), model(sizes), rounds)
    if result.arrays:
        return arrays_of(result.arrays)
    key = folder / "keys/owner.key"
    return open_sealed(folder / "model.sealed", key=key, federation=folder / "federation.toml")


def full_from_the_start(sizes, rounds, **options):
    return run(None, sizes, rounds, resume=False, grow=False, **options)
