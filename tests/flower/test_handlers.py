"""Handlers and mods as people write them."""

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, ConfigRecord
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import LocalDpMod, arrays_size_mod, fixedclipping_mod, message_size_mod
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from flwr_fsl import FSL, FSLError, FSLMod, LocalGrid, Privacy, RunStoppedError
from tests.apps import (
    add_one,
    after_add_one,
    arrays_of,
    assert_close,
    client_app,
    initial,
    own_rows,
    partition,
    record,
    reply,
)

pytestmark = pytest.mark.usefixtures("no_pauses")


def train(app, rounds=1, config=None, **options):
    strategy = FSL(**{"tables": ["table"], "fraction_evaluate": 0, "connect_timeout": 0} | options)
    return strategy.start(LocalGrid(app, 4), initial(), rounds, train_config=config)


def optimising(make):
    def handler(message, context):
        arrays = arrays_of(message)
        table = torch.nn.Parameter(torch.from_numpy(arrays["table"]))
        optimiser = make([table])
        for _ in range(5):
            optimiser.zero_grad()
            table[own_rows(message, context)["table"]].square().sum().backward()
            optimiser.step()
        return reply(message, arrays | {"table": table.detach().numpy()})

    return handler


OPTIMISERS = {
    "AdamW": lambda parameters: torch.optim.AdamW(parameters, 0.1),
    "Adam": lambda parameters: torch.optim.Adam(parameters, 0.05, weight_decay=1e-4),
    "SGD": lambda parameters: torch.optim.SGD(parameters, 0.1, 0.9, weight_decay=0.01),
}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_weight_decay_is_that_of_a_sparse_optimiser_and_is_said_once(name, warnings):
    handler = optimising(OPTIMISERS[name])
    ours = arrays_of(train(client_app(handler), 2).arrays)["table"]
    theirs = FedAvg(fraction_evaluate=0).start(
        LocalGrid(client_app(handler, False), 4), initial(), 2
    )
    before, theirs = arrays_of(initial())["table"], arrays_of(theirs.arrays)["table"]
    np.testing.assert_allclose(ours[10], theirs[10], atol=1e-5)  # Every client declares it.
    assert np.array_equal(ours[4:10], before[4:10]) and (theirs[4:10] != before[4:10]).all()
    assert ["weight decay" in line for line in warnings] == [True]


def test_weight_decay_trains_with_privacy_too():
    result = train(client_app(optimising(OPTIMISERS["AdamW"])), privacy=Privacy(1e6, clip=4))
    assert (arrays_of(result.arrays)["table"][10] < arrays_of(initial())["table"][10] - 0.3).all()


@pytest.mark.parametrize(
    "rows, change", [(7, [0, 0, -1e-5]), (7, -1e-3), (slice(None), 1e-3), (slice(None), -0.1)]
)
def test_a_step_on_undeclared_rows_does_not_pass_for_decay(rows, change):
    def handler(message, context):
        arrays = arrays_of(message)
        arrays["table"] *= 0.99
        arrays["table"][rows] += np.float32(change)
        return reply(message, arrays)

    with pytest.raises(RunStoppedError, match="changed rows of table"):
        train(client_app(handler))


def reading(use):
    def handler(message, context):
        arrays = arrays_of(add_one(message, context))
        arrays["bias"] += use(arrays["table"]) + torch.rand(1).item()
        return reply(message, arrays)

    return handler


@pytest.mark.parametrize(
    "use",
    [lambda t: t[7, 0], lambda t: float(t[:, 0].argmax()), lambda t: int(t[7, 0])],
    ids=["its value", "a choice", "an error"],
)
def test_check_reads_catches_a_handler_that_only_reads_an_undeclared_row(use):
    train(client_app(reading(use)))
    with pytest.raises(RunStoppedError, match="reads rows of table"):
        train(client_app(reading(use), FSLMod(own_rows, check_reads=True)))


@pytest.mark.parametrize("handler", [reading(lambda t: t[10, 0]), optimising(OPTIMISERS["AdamW"])])
def test_check_reads_changes_nothing_for_a_sound_handler(handler):
    def model(check):
        torch.manual_seed(0)
        grid = LocalGrid(client_app(handler, FSLMod(own_rows, check_reads=check)), 4)
        strategy = FSL(tables=["table"], fraction_evaluate=0)
        return arrays_of(strategy.start(grid, initial(), 2).arrays)

    assert_close(model(True), model(False), 0)


def test_a_rows_function_without_a_table_gets_one_warning(warnings):
    train(client_app(), 2)
    assert not warnings
    train(client_app(), 2, tables=())
    assert ["knows no table" in line for line in warnings] == [True]


@pytest.mark.parametrize("counts_first", [False, True])
def test_fractional_counts_and_small_metrics_give_fedavgs_results(counts_first):
    def count(message, context):
        return (partition(context) + message.content["config"]["server-round"]) / 7

    def handler(message, context):
        arrays = arrays_of(add_one(message, context))
        return reply(message, arrays, count(message, context), rate=3e-9 * (1 + partition(context)))

    ours = train(client_app(handler, FSLMod(own_rows, examples=count if counts_first else None)), 2)
    theirs = FedAvg(fraction_evaluate=0).start(
        LocalGrid(client_app(handler, False), 4), initial(), 2
    )
    assert_close(ours.arrays, arrays_of(theirs.arrays))
    rates = [result.train_metrics_clientapp[2]["rate"] for result in (ours, theirs)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-6, abs=0)


def with_mods(*mods):
    app = ClientApp(mods=list(mods))
    app.train()(add_one)
    return app


LOCAL_DP, CLIPPING = LocalDpMod(100, 1e-6, 1, 1e-5), ConfigRecord({"clipping_norm": 100.0})


@pytest.mark.parametrize(
    "mods",
    [
        (message_size_mod, arrays_size_mod, FSLMod(own_rows)),
        (FSLMod(own_rows), message_size_mod, arrays_size_mod),
        (FSLMod(own_rows), fixedclipping_mod),
        (FSLMod(), LOCAL_DP),
    ],
)
def test_flowers_mods_work(mods):
    result = train(with_mods(*mods), config=CLIPPING)
    assert_close(result.arrays, after_add_one(1, range(4)), 1e-4)


@pytest.mark.parametrize(
    "mods, cause",
    [
        ((FSLMod(own_rows), LOCAL_DP), "LocalDpMod adds noise to every row.*Privacy"),
        ((FSLMod(own_rows, compact=True), LOCAL_DP), "LocalDpMod takes a message with one"),
        ((FSLMod(own_rows, compact=True), fixedclipping_mod), "fixedclipping_mod takes a"),
        ((FSLMod(own_rows), secaggplus_mod), "secaggplus_mod needs its own workflow"),
        ((LOCAL_DP, FSLMod(own_rows)), "LocalDpMod.*must be the first"),
        ((fixedclipping_mod, FSLMod(own_rows)), "fixedclipping_mod.*must be the first"),
    ],
)
def test_a_mod_that_cannot_work_is_named(mods, cause):
    with pytest.raises(FSLError, match=cause) as error:
        train(with_mods(*mods), config=CLIPPING)
    assert "Add FSLMod" not in str(error.value)


def test_a_lifespan_works_and_is_named_when_it_fails():
    def handler(message, context):
        assert context.state["loaded"]["part"] == partition(context)
        return add_one(message, context)

    def app_with(key):
        app = client_app(handler)

        @app.lifespan()
        def lifespan(context):
            context.state["loaded"] = ConfigRecord({"part": context.node_config[key]})
            yield
            del context.state["loaded"]

        return app

    assert_close(train(app_with("partition-id"), 2).arrays, after_add_one(2, range(4)))
    with pytest.raises(FSLError, match=r"KeyError\('path'\).*@app.lifespan") as error:
        train(app_with("path"))
    assert "Add FSLMod" not in str(error.value)


def test_a_missing_handler_is_not_taken_for_a_missing_mod():
    with pytest.raises(FSLError, match="no handler for 'train'") as error:
        train(ClientApp(mods=[FSLMod()]))
    assert "Add FSLMod" not in str(error.value)


def test_a_local_grid_runs_a_server_app_with_its_run_config():
    server, results = ServerApp(), []

    @server.main()
    def main(grid, context):
        arrays = record(w=np.zeros(1, np.float32))
        results.append(FSL(fraction_evaluate=0).start(grid, arrays, context.run_config["rounds"]))

    def handler(message, context):
        return reply(message, {"w": arrays_of(message)["w"] + context.run_config["step"]})

    grid = LocalGrid(client_app(handler, FSLMod()), 3, run_config={"rounds": 2, "step": 1.5})
    server(grid, grid.context)
    assert isinstance(results[0].arrays, ArrayRecord)
    assert_close(results[0].arrays, {"w": [3]})
