"""Rounding, ranges and clamps, as a user of the strategy meets them."""

import ast
import re

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from flwr.serverapp.strategy import FedAvg
from hypothesis import given
from hypothesis import strategies as st

from flwr_fsl import FSL, FSLMod, InputError, open_sealed
from flwr_fsl.coding.fixed_point import dither
from flwr_fsl.flower import calls
from flwr_fsl.flower.grids import LocalGrid
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.messages import Reply, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from tests.apps import TappedGrid, arrays_of, assert_close, client_app, partition, record, reply

pytestmark = pytest.mark.usefixtures("no_pauses")


def run(step, arrays, clients=3, rounds=1, examples=lambda *_: 1, **options):
    """`step(arrays, client)` gives a client's arrays after training."""

    def train(message, context):
        trained = step(arrays_of(message), partition(context))
        return reply(message, trained, examples(message, context))

    strategy = FSL(fraction_evaluate=0, **options)
    grid = LocalGrid(client_app(train, FSLMod(examples=examples)), clients)
    return arrays_of(strategy.start(grid, record(**arrays), rounds).arrays), strategy.events


def adding(amount):
    return lambda arrays, _: {name: array + np.float32(amount) for name, array in arrays.items()}


def suggestion(warnings):
    return ast.literal_eval(re.search(r"fraction_bits=(\{.*?\})", warnings[-1])[1])


def test_400_clients_that_each_add_3e_5_move_the_weights_by_that():
    moved = run(adding(3e-5), {"w": np.zeros(500, np.float32)}, 400)[0]["w"]
    assert moved.mean() == pytest.approx(3e-5, rel=0.002)
    assert np.abs(moved / 3e-5 - 1).mean() < 0.01


@pytest.fixture(scope="module")
def threshold_sets():
    """Thresholds over many values, over many rounds and over many clients."""
    one = np.uint32([7])
    many = np.arange(300, dtype=np.uint32)
    return [
        dither(1, 0, many, 100),
        np.array([dither(round, 5, one, 1) for round in range(10_000)]),
        np.array([dither(1, client, one, 1) for client in range(3000)]),
    ]


@pytest.mark.parametrize("fraction", [0.001, 0.3, 0.5, -0.3])
def test_rounding_has_no_bias_over_values_rounds_or_clients(fraction, threshold_sets):
    for thresholds in threshold_sets:
        assert np.floor(fraction + thresholds).mean() == pytest.approx(fraction, abs=0.012)
        assert thresholds.min() > 0 and thresholds.max() < 1


def test_coarse_rounding_is_reported_once_with_a_setting_that_mends_it(warnings):
    def step(arrays, client):
        noise = np.random.default_rng(client).normal(0, 2e-6, 50).astype(np.float32)
        return {"small": arrays["small"] + noise, "large": arrays["large"] + noise * 1e4}

    arrays = {"small": np.full(50, 0.01, np.float32), "large": np.zeros(50, np.float32)}
    true = np.mean([step(arrays, client)["small"] for client in range(10)], axis=0, dtype=float)

    def error(found):
        return np.linalg.norm(found["small"] - true) / np.linalg.norm(true - arrays["small"])

    coarse = error(run(step, arrays, 10)[0])
    assert len(warnings) == 1 and "large" not in warnings[0]
    assert int(re.search(r"small \((\d+)%", warnings[0])[1]) == pytest.approx(100 * coarse, rel=0.3)
    assert error(run(step, arrays, 10, fraction_bits=suggestion(warnings))[0]) < 0.1 < coarse
    assert len(warnings) == 1
    run(step, arrays, 10, rounds=3)
    assert len(warnings) == 2


def test_where_the_range_leaves_no_more_bits_the_warning_says_so(warnings):
    run(adding(1e-5), {"w": np.float32([100, 0])}, 30)
    assert "fraction_bits" not in warnings[0] and "raise the learning rate" in warnings[0]


def test_fraction_bits_go_by_name_module_or_pattern():
    arrays = {name: np.float32([0.3]) for name in ("a.w", "a.b", "c.w", "d")}
    bits = {"*": 2, "a": 3, "a.b": 20, "c.*": 0}
    found, _ = run(lambda arrays, _: arrays, arrays, fraction_bits=bits)
    assert_close(found, {"a.w": [0.25], "a.b": [0.3], "c.w": [0], "d": [0.25]}, 1e-6)
    large = {"w": np.float32([5000]), "n": np.int64([10**8])}
    assert_close(run(adding(1), large, fraction_bits={"w": 10, "n": 2})[0], {"w": [5001]}, 0.01)


@pytest.mark.parametrize("bits", [22.5, 29, -1, "22", None, {"w": 1.5}, {3: 4}, {"v": 20}])
def test_bad_fraction_bits_are_refused_before_any_message(bits):
    with pytest.raises(InputError, match="fraction_bits"):
        FSL(fraction_bits=bits).start(None, record(w=np.zeros(1)))


@pytest.mark.parametrize("spread", [0.003, 20, 300])
def test_batchnorms_statistics_have_both_range_and_precision(spread, warnings):
    def train(message, context):
        norm, client = torch.nn.BatchNorm1d(4, momentum=0.9), partition(context)
        norm.load_state_dict(message.content["arrays"].to_torch_state_dict())
        rng = np.random.default_rng(client)
        norm(torch.from_numpy(rng.normal(10 * spread, spread * (1 + client), (50, 4))).float())
        return reply(
            message, {name: v.numpy() for name, v in norm.state_dict().items()}, 1 + client
        )

    def start(strategy, mod):
        grid, arrays = LocalGrid(client_app(train, mod), 3), torch.nn.BatchNorm1d(4).state_dict()
        return arrays_of(strategy.start(grid, ArrayRecord(arrays), 7).arrays)

    ours, theirs = (
        start(FSL(fraction_evaluate=0), FSLMod()),
        start(FedAvg(fraction_evaluate=0), False),
    )
    assert list(ours) == list(theirs) and not any(
        "clamped" in w or "clipped" in w for w in warnings
    )
    for name in "running_mean", "running_var":
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4, atol=1e-6)


def test_a_variance_is_never_negative():
    arrays = {"bn.running_var": np.float32([1, 200])}
    found, _ = run(lambda a, _: {"bn.running_var": np.float32([-1e-6, 0])}, arrays, 7)
    assert found["bn.running_var"].min() == 0


@pytest.mark.parametrize(("rounds", "clamps"), [(1, 1), (2, 2)])
def test_every_clamp_is_counted_and_names_its_array(rounds, clamps, warnings):
    def step(arrays, _):
        return arrays | {"w": arrays["w"] + np.float32([100, 0])}

    arrays = {
        "t": np.ones((3, 2), np.float32),
        "v": np.ones(300, np.float32),
        "w": np.float32([100, 1]),
    }
    found, events = run(step, arrays, rounds=rounds, tables=["t"])
    assert_close(found, {"w": [128, 1]}, 1e-4)
    assert events["clipped"] == clamps == sum("1 weights of w to ±128" in text for text in warnings)
    wider, events = run(step, arrays, rounds=rounds, fraction_bits=suggestion(warnings))
    assert_close(wider, {"w": [100 + 100 * rounds, 1]}, 1e-4)
    assert events["clipped"] == 0


def test_the_export_of_a_sealed_model_reports_its_clamps(tmp_path, warnings):
    run(adding(100), {"w": np.float32([100])}, 7, databases="nodes", directory=tmp_path)
    files = {"key": tmp_path / "keys/owner.key", "federation": tmp_path / "federation.toml"}
    assert not warnings and open_sealed(tmp_path / "model.sealed", **files)["w"] == pytest.approx(
        128
    )
    assert "1 weights of w" in warnings[0]


@given(st.data())
def test_values_are_regrouped_by_array_whatever_rows_a_batch_has(data):
    shapes = data.draw(st.lists(st.tuples(*[st.integers(1, 4)] * 2), min_size=1, max_size=3))
    setup = Setup("model", Parameters.resolve(), tuple(Segment(*shape) for shape in shapes))
    widths = np.repeat([width for _, width in shapes], [rows for rows, _ in shapes])
    rows = np.uint32(sorted(data.draw(st.sets(st.integers(0, setup.rows - 1)))))
    cuts = sorted(data.draw(st.lists(st.integers(0, widths.sum()), max_size=4)))
    batch, firsts = Batch(setup, rows), np.cumsum(widths) - widths
    places = [firsts[own][:, None] + np.arange(code.width) for code, own in batch.parts]
    pieces = batch.by_array(np.diff([0, *cuts, widths.sum()]), places)
    assert sum(map(len, pieces)) == batch.size
    for piece, start, stop in zip(pieces, [0, *cuts], [*cuts, widths.sum()], strict=True):
        assert ((start <= piece) & (piece < stop)).all()


@pytest.mark.parametrize("weighting", ["examples", "uniform"])
def test_an_absent_clients_count_shows_in_the_totals_unless_weights_are_uniform(
    weighting, tmp_path
):
    counts = [10, 20, 30, 37]

    def train(message, context):
        if partition(context) == 3 and message.content["config"]["server-round"] == 2:
            raise ConnectionError
        return reply(message, arrays_of(message), counts[partition(context)])

    grid = TappedGrid(client_app(train, FSLMod(examples=lambda _, c: counts[partition(c)])), 8)
    strategy = FSL(weighting=weighting, fraction_evaluate=0, databases="nodes", directory=tmp_path)
    strategy.start(grid, record(w=np.zeros(1)), 2)
    replies = (calls.unpack(answer.content, Reply) for _, answer in grid.passed[8:])
    tallies = (o.opened.tally.data for r in replies for o in r.outcomes if o.opened)
    totals = {int(np.frombuffer(data, "<u8")[tally.EXAMPLES]) for data in tallies}
    assert totals == ({97, 60} if weighting == "examples" else {4, 3})


@pytest.mark.parametrize("known", [True, False])
def test_uniform_weights_average_the_clients_alike(known):
    def count(message, context):
        return 10 ** partition(context) + message.content["config"]["server-round"]

    def train(message, context):
        value = float(partition(context))
        return reply(message, {"w": np.float32([value])}, count(message, context), loss=value)

    grid = LocalGrid(client_app(train, FSLMod(examples=count if known else None)), 4)
    strategy = FSL(weighting="uniform", fraction_evaluate=0)
    result = strategy.start(grid, record(w=np.zeros(1)), 3)
    assert_close(result.arrays, {"w": [1.5]})
    assert result.train_metrics_clientapp[3]["loss"] == 1.5 and strategy.events["retries"] == 0
