"""A SuperLink announces a reply before its parts have arrived."""

import threading
from types import SimpleNamespace

import pytest
from flwr.app import Message, RecordDict
from flwr.common.serde import message_to_proto
from flwr.proto.message_pb2 import PullObjectResponse
from flwr.proto.runtime_pb2 import PullAppMessagesResponse
from flwr.supercore import constant
from flwr.supercore.inflatable import inflatable_utils
from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects, get_object_tree
from flwr.superlink.grid import HttpGrid

from flwr_fsl.flower import internals
from flwr_fsl.flower.polling import Inbox
from tests.flower.conftest import Clock

MESSAGE_ID = "a" * 64


@pytest.fixture
def download_clock(monkeypatch):
    """Flower downloads with its own defaults, in one thread whose pauses only move this clock."""
    clock = Clock()

    class Event(threading.Event):
        def wait(self, seconds):
            clock.sleep(seconds)

    flowers_defaults = inflatable_utils.pull_objects.__kwdefaults__ | {
        "initial_backoff": constant.PULL_INITIAL_BACKOFF,
        "backoff_cap": constant.PULL_BACKOFF_CAP,
        "max_tries_per_object": constant.PULL_MAX_TRIES_PER_OBJECT,
        "max_concurrent_pulls": 1,
    }
    monkeypatch.setattr(inflatable_utils.pull_objects, "__kwdefaults__", flowers_defaults)
    threads = SimpleNamespace(Event=Event, Lock=threading.Lock)
    monkeypatch.setattr(inflatable_utils, "threading", threads)
    return clock


def grid_with_reply(clock, whole_at):
    """Flower's Grid, on a SuperLink that has all of one reply once `clock` reads `whole_at`."""
    internals.act_as_server(1)
    question = Message(RecordDict(), 7, "train")
    internals.set_message_id(question, MESSAGE_ID)
    reply = Message(RecordDict(), reply_to=question)
    internals.set_message_id(reply, reply.object_id)
    parts = get_all_nested_objects(reply)
    announced = PullAppMessagesResponse(
        messages_list=[message_to_proto(reply)], message_object_trees=[get_object_tree(reply)]
    )
    grid = HttpGrid(token="unused")
    grid.set_run(internals.Run.create_empty(1))
    grid._client = SimpleNamespace(
        PullMessages=lambda request: announced,
        ConfirmMessageReceived=lambda request: None,
        PullObject=lambda request: PullObjectResponse(
            object_found=True,
            object_available=clock.now >= whole_at,
            object_content=parts[request.object_id].deflate(),
        ),
    )
    return grid


@pytest.mark.parametrize(("upload_seconds", "most_lost"), [(0.03, 0.05), (4, 0.6), (600, 0.6)])
def test_the_reply_is_collected_soon_after_it_is_whole(download_clock, upload_seconds, most_lost):
    whole_at = download_clock.now + upload_seconds
    inbox = Inbox(grid_with_reply(download_clock, whole_at))
    [reply] = inbox.collect({MESSAGE_ID}, timeout=60)
    assert reply.has_content()
    assert download_clock.now - whole_at < most_lost


def test_flower_by_itself_loses_most_of_a_second(download_clock):
    whole_at = download_clock.now + 0.03
    grid_with_reply(download_clock, whole_at).pull_messages({MESSAGE_ID})
    assert download_clock.now - whole_at > 0.75
