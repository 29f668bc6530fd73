"""Privacy and own rows through the strategy, on two tables and dense arrays of mixed precision."""

import numpy as np
import pytest

from flwr_fsl import FSL, FSLMod, Privacy
from flwr_fsl.flower.grids import LocalGrid
from tests.apps import arrays_of, assert_close, client_app, partition, record, reply

pytestmark = pytest.mark.usefixtures("no_pauses")

CLIENTS = 4
# The tables are too short to need a vote, so all of their rows are selected.
SHAPES = {"items": (40, 25), "tags": (20, 50), "fine": (1000,), "coarse": (1000,)}
FRACTION_BITS = {"items": 20, "tags": 16, "fine": 22, "coarse": 14}
TRANSFERS = [{}, {"transfer": "own_rows", "max_rows": 2}]


def rows_of(number):
    return {"items": [number, 30], "tags": [10 + number]}


def zeros():
    return {name: np.zeros(shape, np.float32) for name, shape in SHAPES.items()}


def add_step(arrays, number, step):
    rows = rows_of(number)
    for name, array in arrays.items():
        array[rows.get(name, slice(None))] += step
    return arrays


def train(step, privacy, options):
    def handler(message, context):
        return reply(message, add_step(arrays_of(message), partition(context), step))

    app = client_app(handler, FSLMod(lambda _, context: rows_of(partition(context))))
    strategy = FSL(
        tables=["items", "tags"],
        fraction_bits=FRACTION_BITS,
        fraction_evaluate=0,
        privacy=privacy,
        **options,
    )
    return arrays_of(strategy.start(LocalGrid(app, CLIENTS), record(**zeros()), 1).arrays)


@pytest.mark.parametrize("options", TRANSFERS, ids=str)
@pytest.mark.parametrize("privacy", [None, Privacy(1e6, clip=12)], ids=["plain", "faint noise"])
def test_a_step_arrives_in_every_array(privacy, options):
    step = 0.25
    expected = zeros()
    for number in range(CLIENTS):
        add_step(expected, number, step / CLIENTS)
    assert_close(train(step, privacy, options), expected, 0.035 if privacy else 1e-5)


@pytest.mark.parametrize("options", TRANSFERS, ids=str)
def test_the_noise_is_as_large_in_every_array_whatever_its_precision(options):
    scales = [array.std() for array in train(0, Privacy(8), options).values()]
    # Each scale is measured to about 2%, and another array's precision is off by 4 times or more.
    assert 0.1 < min(scales) <= max(scales) < 1.3 * min(scales)
