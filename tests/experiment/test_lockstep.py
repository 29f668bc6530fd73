"""A pack's clients take turns stage by stage, and share only what is public."""

from contextvars import ContextVar
from functools import partial

import pytest
from flwr.app import ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from flwr_fsl.experiment.packing import lockstep, packs
from flwr_fsl.experiment.packing.grid import PackedGrid
from flwr_fsl.experiment.packing.node import answer_pack
from flwr_fsl.flower.grids import LocalGrid, once_in_a_pack
from flwr_fsl.stages import stage

CLIENTS = 4


@stage
def note(log, entry):
    log.append(entry)


def test_all_jobs_do_one_stage_before_any_does_the_next():
    log = []

    def job(name, stages):
        for number in range(stages):
            note(log, f"{name}{number}")
        return name

    jobs = [partial(job, "a", stages=3), partial(job, "b", stages=1), partial(job, "c", stages=2)]
    assert lockstep.run(jobs) == ["a", "b", "c"]
    assert log == ["a0", "b0", "c0", "a1", "c1", "a2"]

    log.clear()
    assert [job() for job in jobs] == ["a", "b", "c"]
    assert log == ["a0", "a1", "a2", "b0", "c0", "c1"]


def test_a_job_has_its_callers_context_variables_and_not_another_jobs():
    variable = ContextVar("variable")
    variable.set("caller")

    def job(name):
        note([], name)
        inherited = variable.get()
        variable.set(name)
        note([], name)
        return inherited, variable.get()

    assert lockstep.run([partial(job, "a"), partial(job, "b")]) == [
        ("caller", "a"),
        ("caller", "b"),
    ]


def test_an_interrupt_ends_the_other_jobs_and_they_clean_up():
    log = []

    def interrupted():
        raise KeyboardInterrupt

    def other():
        try:
            note(log, "worked")
        finally:
            log.append("cleaned up")

    with pytest.raises(KeyboardInterrupt):
        lockstep.run([other, interrupted, other])
    assert log == ["cleaned up"]


class Site:
    """Packed clients that note their two stages, and each time that a common value is found."""

    def __init__(self):
        self.log = []
        self.found = []
        app = ClientApp()
        app.query(packs.ACTION)(lambda message, context: answer_pack(message, context, app))
        app.train()(self._train)
        self._grid = PackedGrid(LocalGrid(app, 1), partitions=CLIENTS, supernodes=1)

    def _train(self, message, context):
        partition = context.node_config["partition-id"]
        once_in_a_pack(context, self.found.append, "key")
        note(self.log, partition)
        if message.content["config"].get("raises") == partition:
            raise ValueError("on purpose")
        note(self.log, partition)
        metrics = MetricRecord({"partition": partition})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    def exchange(self, partitions, config):
        content = RecordDict({"config": ConfigRecord(config)})
        nodes = [self._grid.nodes[partition] for partition in partitions]
        messages = [Message(content, node, MessageType.TRAIN) for node in nodes]
        replies = self._grid.send_and_receive(messages)
        return {reply.metadata.src_node_id: reply for reply in replies}, nodes


def test_a_packs_clients_take_turns_and_an_exception_is_only_its_own_clients():
    site = Site()
    replies, nodes = site.exchange(range(CLIENTS), {"raises": 2})
    assert site.log == [0, 0, 1, 2, 3, 1, 3]
    assert "on purpose" in replies[nodes[2]].error.reason
    for partition in (0, 1, 3):
        assert replies[nodes[partition]].content["metrics"]["partition"] == partition


def test_clients_with_large_messages_are_answered_one_by_one():
    site = Site()
    site.exchange(range(CLIENTS), {"large": bytes(packs.MAX_BYTES // 32)})
    assert site.log == [0, 0, 1, 1, 2, 2, 3, 3]


def test_a_client_never_has_two_messages_under_way():
    site = Site()
    site.exchange([0, 1, 2, 1], {})
    assert site.log == [0, 0, 1, 2, 1, 2, 1, 1]


def test_what_is_common_is_found_once_in_each_pack():
    site = Site()
    site.exchange(range(CLIENTS), {})
    site.exchange(range(CLIENTS), {})
    assert site.found == ["key", "key"]
