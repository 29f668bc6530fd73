"""Strategies as people extend them, each beside what FedAvg does with the same code."""

import copy
import logging

import numpy as np
import pytest
import torch
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping, FedAdam, FedAvg

from flwr_fsl import FSL, FSLMod, InputError, LocalGrid, Privacy
from tests.apps import (
    TappedGrid,
    add_one,
    after_add_one,
    arrays_of,
    assert_close,
    client_app,
    initial,
    own_rows,
    record,
    reply,
)


def step_by_rate(message, context):
    return reply(message, {"w": arrays_of(message)["w"] + message.content["config"]["lr"]})


def report_config(message, context):
    return reply(message, {}, seen=message.content["config"].get("lr", 0))


def run(kind, rounds=3, train=step_by_rate, evaluate=report_config, app=None, nodes=4, **options):
    mod = FSLMod() if issubclass(kind, FSL) else False
    grid = LocalGrid(app(mod) if app else client_app(train, mod, evaluate), nodes)
    arrays, config = record(w=np.zeros(1, np.float32)), ConfigRecord({"lr": 1.0})
    result = kind(**options).start(grid, arrays, rounds, train_config=config)
    metrics = {round: dict(found) for round, found in result.evaluate_metrics_clientapp.items()}
    return arrays_of(result.arrays).get("w", [0])[0], metrics


def in_place(base):
    class Halving(base):
        def configure_train(self, server_round, arrays, config, grid):
            config["lr"] *= 0.5
            return super().configure_train(server_round, arrays, config, grid)

        def configure_evaluate(self, server_round, arrays, config, grid):
            config["lr"] = 10 * server_round
            return super().configure_evaluate(server_round, arrays, config, grid)

    return Halving


def by_node(base):
    class ByNode(base):
        def configure_train(self, server_round, arrays, config, grid):
            messages = super().configure_train(server_round, arrays, config, grid)
            for place, message in enumerate(messages):
                message.content = copy.deepcopy(message.content)
                message.content["config"]["lr"] = place / server_round
                yield message

    return ByNode


def own_messages(base):
    class Own(base):
        def configure_train(self, server_round, arrays, config, grid):
            content = RecordDict({self.arrayrecord_key: arrays, "config": ConfigRecord({"lr": 2})})
            return self._construct_messages(content, list(grid.get_node_ids())[:3], "train")

    return Own


def with_pauses(base):
    class Pausing(base):
        def configure_train(self, server_round, arrays, config, grid):
            self.fraction_train = float(server_round != 2)
            return super().configure_train(server_round, arrays, config, grid)

        def configure_evaluate(self, server_round, arrays, config, grid):
            messages = super().configure_evaluate(server_round, arrays, config, grid)
            return messages if server_round > 1 else []

    return Pausing


@pytest.mark.parametrize("extend", [in_place, by_node, own_messages, with_pauses])
def test_an_override_does_what_it_does_with_fedavg(extend):
    (ours, our_metrics), (theirs, their_metrics) = run(extend(FSL)), run(extend(FedAvg))
    assert ours == pytest.approx(theirs, abs=1e-5) and theirs != run(FedAvg)[0]
    assert our_metrics == their_metrics


def test_an_override_sees_the_evaluation_before_it_and_rows_see_its_config():
    order, seen = [], set()

    class Watching(FSL):
        def configure_train(self, server_round, arrays, config, grid):
            order.append(f"configure {server_round}")
            config["row"] = server_round
            return super().configure_train(server_round, arrays, config, grid)

    def rows(message, context):
        seen.add((message.content["config"]["server-round"], message.content["config"]["row"]))
        return own_rows(message, context)

    strategy = Watching(
        tables=["table"], fraction_evaluate=0, callback=lambda r: order.append(f"end {r.round}")
    )
    strategy.start(LocalGrid(client_app(mod=FSLMod(rows)), 4), initial(), 2)
    assert order == ["configure 1", "end 1", "configure 2", "end 2"] and seen == {(1, 1), (2, 2)}


def test_a_resume_goes_on_with_the_schedule(tmp_path):
    for rounds in 2, 3:
        found = run(in_place(FSL), rounds, directory=tmp_path, resume=True)
    assert found == run(in_place(FSL)) and found[0] == 0.875


def test_an_override_works_with_privacy():
    found, _ = run(in_place(FSL), privacy=Privacy(1e6), fraction_evaluate=0)
    assert found == pytest.approx(0.875, abs=0.01)


@pytest.mark.parametrize("options", [{}, {"fraction_train": 0.75}])
def test_a_custom_message_type_and_further_records_reach_their_handler(options):
    rounds = []

    class Finetuning(FSL):
        def configure_train(self, server_round, arrays, config, grid):
            config["lr"] *= 0.5
            messages = list(super().configure_train(server_round, arrays, config, grid))
            for message in messages:
                message.metadata.message_type = "train.finetune"
                message.content["more"] = MetricRecord({"round": server_round})
            return messages

    def app(mod):
        def finetune(message, context):
            rounds.append(message.content["more"]["round"])
            return step_by_rate(message, context)

        only = ClientApp(mods=[mod])
        only.train("finetune")(finetune)
        return only

    assert run(Finetuning, app=app, fraction_evaluate=0, **options)[0] == pytest.approx(0.875, 1e-5)
    assert set(rounds) == {1, 2, 3}


def test_an_apps_own_message_type_passes_the_mod_unless_a_federation_file_forbids_it():
    app = client_app(step_by_rate, FSLMod())
    app.train("finetune")(lambda message, _: reply(message, {}, done=1))
    grid = LocalGrid(app, [{}, {"fsl-federation": "/none"}])
    free, pinned = grid.contexts

    def answer(node, kind):
        return grid.send_and_receive([Message(RecordDict(), node, kind)])[0]

    assert answer(free, "train.finetune").content["metrics"]["done"] == 1
    assert "query.finetune" in answer(pinned, "train.finetune").error.reason
    for kind in "train", "train.default":
        assert "only the FSL strategy" in answer(free, kind).error.reason


def test_fraction_train_zero_only_evaluates():
    def app(mod):
        only = ClientApp(mods=[mod] if mod else [])
        only.evaluate()(lambda m, _: reply(m, {}, round=m.content["config"]["server-round"]))
        return only

    ours, theirs = (run(kind, app=app, fraction_train=0) for kind in (FSL, FedAvg))
    assert ours == theirs == (0, {round: {"round": round} for round in (1, 2, 3)})


class Aggregating(FSL):
    def aggregate_train(self, server_round, replies):
        return super().aggregate_train(server_round, replies)


class Scoring(FSL):
    def aggregate_evaluate(self, server_round, replies):
        return None


class AdamBehind(FSL, FedAdam):
    pass


class AdamAhead(FedAdam, FSL):
    pass


def configuring(change):
    class Changing(FSL):
        def configure_train(self, server_round, arrays, config, grid):
            return change(arrays, list(super().configure_train(server_round, arrays, config, grid)))

    return Changing


def with_other_arrays(arrays, messages):
    messages[0].content["arrays"] = initial()
    return messages


@pytest.mark.parametrize(
    "make, cause",
    [
        (Aggregating, "Aggregating.aggregate_train would never be called.*callback="),
        (Scoring, "Scoring.aggregate_evaluate would never"),
        (AdamBehind, "FedAdam.aggregate_train.*server_lr="),
        (AdamAhead, "FedAdam.aggregate_train"),
        (lambda: AdamAhead(tables=["table"]), "FedAdam.aggregate_train"),
        (lambda: AdamBehind(eta=0.1), "FedAdam.aggregate_train"),
        (lambda: FSL(train_metrics_aggr_fn=max), "aggr_fn would never be called"),
        (
            lambda: DifferentialPrivacyServerSideFixedClipping(FSL(), 1, 1, 4),
            "as a wrapper.*privacy=",
        ),
        (configuring(lambda arrays, _: arrays.to_numpy_ndarrays()), "cannot read or replace"),
        (configuring(with_other_arrays), "pass `arrays` on"),
        (configuring(lambda _, messages: messages[:2]), "2 nodes.*min_clients=3"),
        (configuring(lambda _, messages: messages * 2), "two messages"),
        (configuring(lambda *_: None), "returned None"),
    ],
)
def test_what_cannot_work_is_refused_before_training(make, cause):
    trained = []
    grid = LocalGrid(client_app(lambda m, c: trained.append(m), FSLMod()), 4)
    with pytest.raises(InputError, match=cause):
        make().start(grid, initial(), 1)
    assert not trained


@pytest.mark.parametrize("databases", ["embedded", "nodes", "servers"])
def test_the_callback_gets_each_round_and_can_end_the_run(databases, tmp_path):
    reports = []

    def callback(report):
        reports.append(report)
        return report.round == 3 or "not True"

    app = client_app(evaluate=lambda m, _: reply(m, {}, bias=float(arrays_of(m)["bias"][0])))
    strategy = FSL(
        tables=["table"],
        databases=databases,
        directory=tmp_path,
        evaluate_every=2,
        callback=callback,
    )
    result = strategy.start(LocalGrid(app, 4 + 4 * (databases == "nodes")), initial(), 10)
    assert [dict(r.evaluate_metrics or {}) for r in reports] == [{}, {"bias": 3}, {}]
    assert all(r.train_metrics["loss"] == 1.5 and r.events["liars"] == [] for r in reports)
    assert [r.costs for r in reports] == list(strategy.costs.values())
    assert {n: m["bias"] for n, m in result.evaluate_metrics_clientapp.items()} == {2: 3, 3: 4}
    assert list(result.train_metrics_clientapp) == [1, 2, 3]
    assert (tmp_path / "model.sealed").exists() == (databases != "embedded")
    if databases == "embedded":
        assert_close(result.arrays, after_add_one(3, range(4)))


def test_a_second_start_keeps_private_parameters_or_says_that_it_does_not(warnings):
    def train(message, context):
        own = arrays_of(message)["own"] + 1
        shared = arrays_of(add_one(message, context))
        return reply(message, shared | {"own": own}, own=float(own[0]))

    def start(arrays):
        strategy = FSL(tables=["table"], private=["own"], fraction_evaluate=0)
        result = strategy.start(grid, arrays, 2)
        return result.arrays, result.train_metrics_clientapp[2]["own"]

    grid, first = (
        TappedGrid(client_app(train, None, lambda m, _: reply(m, {})), 4),
        initial(own=np.float32([0])),
    )
    trained, _ = start(first)
    FSL(tables=["table"], private=["own"], fraction_train=0).start(grid, trained, 1)
    assert start(trained)[1] == 4 and not warnings
    # Another seed changes the shared arrays, and may leave the private ones as they were.
    assert start(record(**arrays_of(first) | {"bias": np.float32([5, 5])}))[1] == 2
    assert start(first)[1] == 2
    assert ["drop the private parameters" in line for line in warnings] == [True, True]


def test_the_log_has_what_fedavgs_has_and_the_kinds_of_arrays_and_the_traffic(caplog):
    caplog.set_level(logging.INFO, "flwr.fsl")
    logging.getLogger("flwr.fsl").addHandler(caplog.handler)
    try:
        FSL(tables=["table"], private=["own"], fraction_evaluate=0).start(
            LocalGrid(client_app(), 4),
            initial(own=np.float32([0])),
            1,
            evaluate_fn=lambda round, _: MetricRecord({"score": round + 0.5}),
        )
    finally:
        logging.getLogger("flwr.fsl").removeHandler(caplog.handler)
    for text in (
        *("by rows: table (12 rows)", "travel whole: bias", "on each client: own", "[ROUND 1/1]"),
        *("on 5 of the tables' 12 rows", "FedAvg would take about 304", "Final results:"),
        *("round 0: {'score': 0.5}", "round 1: {'score': 1.5}", "ServerApp-side Evaluate Metrics"),
    ):
        assert text in caplog.text


def test_a_resume_says_what_it_does_not_carry_over(tmp_path, warnings):
    options = {"directory": tmp_path, "resume": True, "callback": lambda _: torch.tensor(True)}
    assert run(in_place(FSL), databases="servers", **options)[1].keys() == {1} and not warnings
    run(in_place(FSL), **options)
    for text in "stays at its earlier round", "but not the callback":
        assert any(text in line for line in warnings)
