"""`supernodes=N`: many clients on each SuperNode, in this process."""

import numpy as np
import pytest
from flwr.app import ConfigRecord, Error, Message, MessageType, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from experiments.common import identical, model
from flwr_fsl.cli.main import main
from flwr_fsl.experiment import client_app
from flwr_fsl.experiment.comparison import run_experiment
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.packing import packs
from flwr_fsl.experiment.packing.grid import PackedGrid
from flwr_fsl.experiment.packing.node import answer_pack
from flwr_fsl.flower.grids import LocalGrid
from flwr_fsl.flower.records import to_record
from flwr_fsl.flower.traffic import message_bytes
from tests.cli.test_cli import SMALL, refused, run

SHORT = ["rounds=2", "clients_per_round=4"]
STRATEGIES = ("fsl", "fedavg", "unmasked")
ALL = f"strategies=[{','.join(STRATEGIES)},secaggplus]"
KILOBYTES = 100_000

app = ClientApp()


@app.query(packs.ACTION)
def unpack(message, context):
    return answer_pack(message, context, app)


@app.train()
def count_calls(message, context):
    """Keeps and returns as many bytes as the config says, and fails if that names its partition."""
    config = message.content["config"]
    partition = context.node_config["partition-id"]
    state = context.state.setdefault("own", ConfigRecord({"calls": 0}))
    state["calls"] += 1
    state["ballast"] = bytes(config.get("keep", 0))
    if config.get("raises") == partition:
        raise ValueError("on purpose")
    if config.get("refuses") == partition:
        return Message(Error(77, "no"), reply_to=message)
    metrics = {"calls": state["calls"], "partition": partition, "half": np.float64(0.5)}
    padding = ConfigRecord({"bytes": bytes(config.get("return", 0))})
    content = RecordDict({"metrics": MetricRecord(metrics), "padding": padding})
    return Message(content, reply_to=message)


class WatchedGrid(LocalGrid):
    """Notes the size of each pack and of its reply."""

    def __init__(self, nodes):
        super().__init__(app, nodes)
        self.sent = []
        self.returned = []

    def deliver(self, message):
        reply = super().deliver(message)
        self.sent.append(message_bytes(message))
        self.returned.append(message_bytes(reply))
        return reply


def exchange(grid, nodes, config, **records):
    """The nodes' replies, in their order."""
    content = RecordDict({"config": ConfigRecord(config), **records})
    replies = grid.send_and_receive(Message(content, node, MessageType.TRAIN) for node in nodes)
    by_node = {reply.metadata.src_node_id: reply for reply in replies}
    return [by_node[node] for node in nodes]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    path = tmp_path_factory.mktemp("unpacked")
    return path, run(path, ALL, *SHORT)


def test_models_and_traffic_are_those_of_a_node_for_each_client(unpacked, tmp_path):
    path, expected = unpacked
    summary = run(tmp_path, ALL, *SHORT, "supernodes=2")
    for name in STRATEGIES:
        assert identical(model(tmp_path, name), model(path, name))
        assert summary[name]["ndcg10"] == expected[name]["ndcg10"]
    # SecAgg+ rounds at random.
    secure = model(tmp_path, "secaggplus")["item.weight"]
    assert secure == pytest.approx(model(path, "fedavg")["item.weight"], abs=1e-3)
    for name in *STRATEGIES, "secaggplus":
        traffic = summary[name]["bytes_per_client"]
        assert traffic == pytest.approx(expected[name]["bytes_per_client"], rel=0.01)


def test_a_run_with_database_nodes_resumes_on_other_supernodes(unpacked, tmp_path):
    overrides = ["strategies=[fsl]", "databases=nodes", "eval_every=0", *SHORT]
    run(tmp_path, *overrides, "supernodes=1", "rounds=1")
    run(tmp_path, *overrides, "supernodes=99", "resume=true")
    path, _ = unpacked
    assert identical(model(tmp_path), model(path))


def test_without_the_key_a_spare_node_stays_idle(unpacked, tmp_path):
    overrides = [*SMALL, *SHORT, "strategies=[fsl]", "eval_every=0", f"output_dir={tmp_path}"]
    settings = configuration.load(overrides)
    run_experiment(LocalGrid(client_app.app, settings.clients + 1), settings, print)
    path, _ = unpacked
    assert identical(model(tmp_path), model(path))


def test_a_clients_failure_is_its_own_and_an_exception_drops_its_changes():
    grid = PackedGrid(WatchedGrid(1), partitions=3, supernodes=1)
    raised, refusing, fine = exchange(grid, grid.nodes, {"raises": 0, "refuses": 1})
    assert "on purpose" in raised.error.reason
    assert refusing.error == Error(77, "no")
    assert dict(fine.content["metrics"]) == {"calls": 1, "partition": 2, "half": 0.5}
    replies = exchange(grid, grid.nodes, {})
    assert [reply.content["metrics"]["calls"] for reply in replies] == [1, 2, 2]


def test_a_pack_has_only_its_own_clients_states_and_a_shared_array_once():
    supernodes = WatchedGrid(1)
    grid = PackedGrid(supernodes, partitions=20, supernodes=1)
    exchange(grid, grid.nodes, {"keep": KILOBYTES})
    table = to_record({"table": np.zeros(KILOBYTES, np.uint8)})
    exchange(grid, grid.nodes[:3], {}, arrays=table)
    assert supernodes.sent[-1] // KILOBYTES == 3 + 1
    assert not any(context.state for context in supernodes.contexts.values())


def test_packs_are_bounded_in_both_directions_and_each_client_is_called_once(monkeypatch):
    monkeypatch.setattr(packs, "MAX_BYTES", 3 * KILOBYTES)
    supernodes = WatchedGrid(2)
    grid = PackedGrid(supernodes, partitions=20, supernodes=2)
    exchange(grid, grid.nodes, {"return": KILOBYTES})
    replies = exchange(grid, grid.nodes, {"large": bytes(KILOBYTES)})
    assert max(supernodes.returned) // KILOBYTES == 3
    assert max(supernodes.sent) // KILOBYTES == 3
    assert [reply.content["metrics"]["calls"] for reply in replies] == [2] * 20


@pytest.mark.parametrize(("size", "expected_packs"), [(1, 1), (KILOBYTES, 3)])
def test_many_clients_go_in_several_packs_only_if_their_messages_are_large(size, expected_packs):
    supernodes = WatchedGrid(1)
    grid = PackedGrid(supernodes, partitions=120, supernodes=1)
    replies = exchange(grid, grid.nodes, {"ballast": bytes(size)})
    assert len(supernodes.sent) == expected_packs
    assert [reply.content["metrics"]["partition"] for reply in replies] == list(range(120))


def test_a_node_with_files_of_its_own_answers_no_pack():
    config = {"partition-id": 0, "num-partitions": 1, "fsl-state": "/state"}
    grid = PackedGrid(WatchedGrid([config]), partitions=2, supernodes=1)
    for reply in exchange(grid, grid.nodes, {}):
        assert reply.has_error() and "Only a simulated node" in reply.error.reason


def test_a_deployment_and_a_bad_count_are_refused(capsys):
    deployed = ["supernodes=2", "deployment.superlink=there"]
    assert "use supernodes=null" in refused(capsys, "run", *deployed)
    assert "supernodes" in refused(capsys, "run", "supernodes=0")


def test_the_plan_suggests_it_only_where_it_would_help(capsys):
    def suggests(*overrides):
        assert main(["plan", *SMALL, "runtime=flower", *overrides]) == 0
        return "supernodes=" in capsys.readouterr().out

    many = ["clients=200", "data.rows_per_client=4"]
    assert suggests(*many)
    assert not suggests(*many, "supernodes=4")
    assert not suggests(*many, "runtime=local")
    assert not suggests()
