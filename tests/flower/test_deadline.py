"""Exchanges over a Grid that hands out replies as a SuperLink does."""

import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import pytest
from flwr.app import Error, Message, RecordDict
from flwr.server.superlink.linkstate import LinkStateFactory
from flwr.supercore.object_store import ObjectStoreFactory
from flwr.superlink.federation import NoOpFederationManager
from flwr.superlink.grid.inmemory_grid import InMemoryGrid

from flwr_fsl.flower import internals
from flwr_fsl.flower.grids import LocalGrid, PollingGrid
from flwr_fsl.flower.polling import GRACE
from flwr_fsl.flower.server import exchange as exchanges
from flwr_fsl.flower.server.exchange import GridExchange
from flwr_fsl.flower.traffic import MeteredGrid

pytestmark = pytest.mark.usefixtures("clock")


class Link(PollingGrid):
    """Gives each reply out once, and returns from a pull only when all its replies are whole."""

    def __init__(self, stuck=(), unreadable=(), working=()):
        super().__init__(internals.Run.create_empty(1))
        internals.act_as_server(1)
        self.stuck, self.unreadable, self.working = set(stuck), set(unreadable), set(working)
        self.uploaded, self.expired = threading.Event(), False
        self.sent, self.taken, self.asked_again = {}, set(), []
        self.outage = None

    def get_node_ids(self):
        return []

    def push_messages(self, messages):
        for message in messages:
            internals.set_message_id(message, message.object_id)
            self.sent[message.metadata.message_id] = message
        return [message.metadata.message_id for message in messages]

    def pull_messages(self, message_ids):
        if self.outage:
            raise self.outage
        ready = [k for k in message_ids if self.sent[k].metadata.dst_node_id not in self.working]
        return [self._download(key) for key in ready]

    def _download(self, key):
        message = self.sent[key]
        if key in self.taken:
            self.asked_again.append(key)
            return Message(Error(3, "unavailable"), reply_to=message)
        self.taken.add(key)
        if message.metadata.dst_node_id in self.unreadable:
            raise ValueError("not an object")
        if message.metadata.dst_node_id in self.stuck:
            threading.current_thread().is_stuck = True
            if not self.uploaded.wait(30):
                self.expired = True
                self.uploaded.set()
        return Message(RecordDict(), reply_to=message)


def to(nodes):
    return [Message(RecordDict(), node, "train") for node in nodes]


@contextmanager
def link(**faults):
    grid = Link(**faults)
    try:
        yield grid
    finally:
        grid.uploaded.set()


@pytest.mark.parametrize("wrap", [lambda grid: grid, lambda grid: MeteredGrid(grid)])
@pytest.mark.parametrize("stuck", [set(), {7}, set(range(20))])
def test_half_uploaded_replies_hold_up_neither_the_others_nor_the_next_exchange(wrap, stuck, clock):
    with link(stuck=stuck) as grid:
        sender, nodes = GridExchange(wrap(grid), 1), set(range(40))
        deadline = clock.now + 1
        assert sender.exchange(to(nodes)).keys() == nodes - stuck
        assert clock.now <= deadline + GRACE
        assert sender.busy() == stuck
        assert sender.exchange(to(nodes)).keys() == nodes - stuck
        assert not grid.expired and not grid.asked_again


def test_the_baselines_have_the_deadline_too():
    with link(stuck={1}) as grid:
        replies = MeteredGrid(grid).send_and_receive(to(range(3)), timeout=0.1)
        assert len(replies) == 2 and not grid.expired


def test_an_upload_that_ends_after_the_deadline_is_late_and_frees_its_node():
    with link(stuck={1}) as grid:
        sender = GridExchange(grid, 0.5)
        assert sender.exchange(to([1, 2])).keys() == {2}
        assert sender.busy() == {1} and not sender.late
        grid.uploaded.set()
        while sender.busy():
            time.sleep(0.01)
        assert sender.late == [1] and sender.exchange(to([1, 2])).keys() == {1, 2}


def test_an_upload_that_begins_after_the_deadline_does_not_block_busy():
    with link(stuck={1}, working={1, 2}) as grid:
        sender = GridExchange(grid, 0.5)
        assert not sender.exchange(to([1, 2])) and sender.busy() == {1, 2}
        grid.working.clear()
        assert sender.busy() == {1} and sender.late == [2] and not grid.expired


def test_a_stuck_node_is_tried_again_in_the_end(monkeypatch):
    monkeypatch.setattr(exchanges, "_PATIENCE", 0)
    with link(stuck={1}) as grid:
        sender = GridExchange(grid, 0.1)
        assert not sender.exchange(to([1]))
        grid.stuck.clear()
        assert sender.exchange(to([1])).keys() == {1}


def test_an_unreadable_reply_is_its_nodes_silence(warnings):
    sender = GridExchange(Link(unreadable={1}), 5)
    assert sender.exchange(to(range(3))).keys() == {0, 2}
    assert not sender.busy() and len(warnings) == 1 and "not an object" in warnings[0]


class Stopped(BaseException):
    """As Flower's exception for a stopped run, this is no `Exception`."""


@pytest.mark.parametrize("outage", [ConnectionError(), Stopped()])
def test_a_dead_link_or_a_stopped_run_surfaces(outage):
    sender = GridExchange(grid := Link(working={1}), 0.1)
    assert sender.exchange(to([1, 2])).keys() == {2}
    grid.outage = outage
    with pytest.raises(type(outage)):
        assert sender.busy()
    with pytest.raises(type(outage)):
        GridExchange(grid, 5).exchange(to([2]))


def test_the_process_exits_with_a_pull_still_stuck():
    """The new process keeps its deadline by the real clock."""
    code = (
        "from tests.flower.test_deadline import *\n"
        "grid = Link(stuck={1})\n"
        "grid.uploaded.wait = lambda _: threading.Event().wait()\n"
        "assert not GridExchange(grid, 0.1).exchange(to([1]))"
    )
    subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True, timeout=60
    )


def simulation():
    """Flower's own Grid, since it is told from a SuperLink's by the ids that it gives."""
    grid = InMemoryGrid(
        LinkStateFactory(":flwr-in-memory:", NoOpFederationManager(), ObjectStoreFactory())
    )
    grid._run = internals.Run.create_empty(1)
    internals.act_as_server(1)
    grid.state.store_message_ins = lambda message: message.metadata.message_id
    return grid


def local():
    grid = LocalGrid(None, 0)
    grid.deliver = lambda message: message
    return grid


@pytest.mark.parametrize(("make", "batch"), [(simulation, 50), (local, 50), (Link, 1)])
def test_replies_in_memory_are_pulled_together(make, batch):
    grid, sizes = make(), set()
    grid.pull_messages = lambda ids: sizes.add(len(ids)) or []
    GridExchange(MeteredGrid(grid), 0).exchange(to(range(50)))
    assert sizes == {batch}


def test_a_reply_in_memory_is_noticed_soon_however_long_the_wait_has_been(clock):
    grid = local()
    looks = []
    grid.pull_messages = lambda ids: looks.append(clock.now) or []
    GridExchange(grid, timeout=10).exchange(to(range(20)))
    assert looks[-1] - looks[0] >= 10
    assert max(later - earlier for earlier, later in pairwise(looks)) < 0.02
