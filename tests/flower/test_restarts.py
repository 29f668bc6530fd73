"""Nodes that restart, and so lose `context.state` but keep their id."""

import shutil

import numpy as np
import pytest
from flwr.app import RecordDict
from msgspec.structs import replace

from flwr_fsl import FSL, FSLMod, open_sealed
from flwr_fsl.experiment.faults.liar import Liar
from flwr_fsl.flower import calls
from flwr_fsl.flower.hooks import NodeHooks
from flwr_fsl.protocol.messages import Answer, Close, Deal, Phase, Reply, Serve
from tests.apps import (
    TappedGrid,
    add_one,
    arrays_of,
    client_app,
    initial,
    own_rows,
    partition,
    reply,
)
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")


def tasks_of(message):
    request = calls.unpack(message.content, calls.Call).request
    return request.tasks if request else ()


@pytest.mark.parametrize("key", [True, False], ids=["key file", "no key file"])
@pytest.mark.parametrize("folder", [True, False], ids=["state folder", "no state folder"])
def test_a_restarted_client_rejoins_by_itself(key, folder, tmp_path, warnings):
    site, seen, restarted = Site(tmp_path, listed=key), {}, []
    for name in ["fsl-key"] * (not key) + ["fsl-state"] * (not folder):
        del site.configs["client-1"][name]

    def train(message, context):
        arrays = arrays_of(add_one(message, context))
        if partition(context) == 1:
            seen[message.content["config"]["server-round"]] = arrays["mine"].item()
        return reply(message, arrays | {"mine": arrays["mine"] + 1})

    def restart(message):
        node = message.metadata.dst_node_id
        if grid.partition_of(node) == 1 and 2 in seen and not restarted:
            restarted.append(node)
            grid.contexts[node].state = RecordDict()

    grid = site.connect(client_app(train, FSLMod(own_rows, examples=lambda *_: 1)))
    grid.on_request = restart
    options = {"federation": site.file, "directory": tmp_path / "run", "fraction_evaluate": 0}
    strategy = FSL(tables=["table"], private=["mine"], **options)
    strategy.start(grid, initial(mine=np.zeros(1)), 6)
    assert restarted and {5, 6} <= seen.keys() and strategy.events["liars"] == []
    after = [steps for round, steps in seen.items() if round > 2]
    assert after == list(range(2 * folder, 2 * folder + len(after)))
    assert folder or any("afresh" in text or "has restarted" in text for text in warnings)
    assert site.model()["table"][1, 0] > arrays_of(initial())["table"][1, 0] + 0.9


@pytest.mark.parametrize("emptied", [False, True])
def test_a_client_that_restarts_in_a_repeated_round_takes_each_step_once(emptied, tmp_path):
    seen, failed = [], []

    def train(message, context):
        arrays, round = (
            arrays_of(add_one(message, context)),
            message.content["config"]["server-round"],
        )
        if (partition(context), round) == (0, 2) and not failed:
            failed.append(round)
            raise ConnectionError
        if partition(context) == 1:
            seen.append((round, arrays["mine"].item()))
        return reply(message, arrays | {"mine": arrays["mine"] + 1})

    def restart(message):
        node = message.metadata.dst_node_id
        if grid.partition_of(node) == 1 and len(seen) == 2 and len(failed) == 1:
            failed.append(node)
            grid.contexts[node].state = RecordDict()
            if emptied:
                shutil.rmtree(tmp_path / "clients/1")

    grid = TappedGrid(client_app(train, FSLMod(own_rows, examples=lambda *_: 1)), 3)
    grid.on_request = restart
    strategy = FSL(tables=["table"], private=["mine"], directory=tmp_path, fraction_evaluate=0)
    strategy.start(grid, initial(mine=np.zeros(1)), 3)
    assert seen == [(1, 0), (2, 1), (2, 1 - emptied), (3, 2 - emptied)]


def in_the_union(grid, kind):
    """The last message of the first round's union that has an order of this kind."""
    tasks = ((message, task) for message, _ in grid.passed for task in tasks_of(message))
    return [m for m, t in tasks if isinstance(t.order, kind) and t.tag.phase is Phase.UNION][-1]


def problem(grid, message):
    (outcome,) = calls.unpack(grid.deliver(message).content, Reply).outcomes
    return outcome.problem and outcome.problem.text


def restart(grid, message, forget):
    grid.contexts[message.metadata.dst_node_id].state = RecordDict()
    for path in forget:
        path.unlink()


@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize("folder", [True, False])
def test_a_restarted_client_does_not_answer_twice(kept, folder, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    site = Site(tmp_path)
    for name in [] if folder else [f"client-{number}" for number in range(4)]:
        del site.configs[name]["fsl-state"]
    site.train()
    message = in_the_union(site.grid, Answer)
    restart(site.grid, message, [] if kept else tmp_path.rglob("*.attempts"))
    assert problem(site.grid, message) == (
        "it has already taken part in this attempt" if kept else None
    )


@pytest.mark.parametrize("kept", [True, False])
def test_a_restarted_dealer_does_not_close_for_other_clients(kept, tmp_path):
    site = Site(tmp_path, "protocol.A=1", databases=7)
    site.train()
    grid, close = site.grid, in_the_union(site.grid, Close)
    (task,), node = tasks_of(close), close.metadata.dst_node_id
    (deal,) = (
        message
        for message, _ in grid.passed
        for other in tasks_of(message)
        if (message.metadata.dst_node_id, other.tag) == (node, task.tag)
        and isinstance(other.order, Deal)
    )
    call, groups = calls.unpack(close.content, calls.Call), task.order.groups
    fewer = replace(task, order=replace(task.order, groups=(groups[0][1:], *groups[1:])))
    close.content[calls.RECORD] = calls.pack(
        replace(call, request=replace(call.request, tasks=(fewer,)))
    )[calls.RECORD]
    restart(grid, close, [] if kept else tmp_path.rglob("*.attempts"))
    problem(grid, deal)
    assert (problem(grid, close) is None) == (not kept)


def test_the_owner_is_told_who_lied_in_the_sealed_model(tmp_path, warnings):
    class Lying(NodeHooks):
        def database(self, database, message):
            serves = isinstance(tasks_of(message)[0].order, Serve)
            return Liar(database, "noise", 0, 2, {}) if serves and database.index == 2 else database

    site = Site(tmp_path, "protocol.A=1", "protocol.D=4", "protocol.N=6", databases=6)
    lied = site.train(grid=site.connect(client_app(mod=FSLMod(own_rows, _hooks=Lying()))))
    assert any("Database 2 gave the owner wrong shares" in text for text in warnings)
    warnings.clear()
    site.train()
    sealed = tmp_path / "run/model.sealed"
    honest = open_sealed(sealed, key=tmp_path / "owner.key", federation=site.file)
    assert np.array_equal(lied["table"], honest["table"]) and not warnings
