"""Fuzzing: any bytes give a message or a clear error, and a refused request changes nothing."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import (
    Answer,
    Blob,
    Close,
    EnvelopeKind,
    Open,
    Reply,
    Request,
    Route,
)
from flwr_fsl.protocol.wire import MalformedError
from tests.protocol.test_guards import paused_at
from tests.rig import Rig

VERSION = bytes([wire.WIRE_VERSION])


@pytest.fixture(scope="module")
def rig():
    rig = Rig(clients=3)
    rig.sandbox.destroy(0)
    rig.train()
    return rig


@given(st.lists(st.binary(max_size=64), max_size=3), st.sampled_from([b"", VERSION]))
def test_noise_is_malformed(frames, version):
    with pytest.raises(MalformedError):
        wire.decode([version + frame for frame in frames], Request)


def test_truncated_and_extended_messages_are_malformed(rig):
    for _, request, reply in rig.sandbox.transcript[::4]:
        for message in request, reply:
            header, *frames = wire.encode(message)
            assert wire.decode([header, *frames], type(message)) == message
            for changed in [
                header[:cut] for cut in range(0, len(header), 1 + len(header) // 40)
            ] + [header + b"\0"]:
                with pytest.raises(MalformedError):
                    wire.decode([changed, *frames], type(message))


def test_oversized_deep_foreign_and_incomplete_messages_say_what_is_wrong(monkeypatch):
    header, _ = wire.encode(Blob(bytes(20_000)))
    with pytest.raises(MalformedError, match="frame is missing"):
        wire.decode([header], Blob)
    with pytest.raises(MalformedError, match="wire version 2"):
        wire.decode([b"\x02" + header[1:]], Blob)
    for body in b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\x81\xa8outcomes\xdd\x7f\xff\xff\xff":
        with pytest.raises(MalformedError, match="malformed"):
            wire.decode([VERSION + body], Reply)
    monkeypatch.setattr(wire, "MAX_HEADER_BYTES", 100)
    with pytest.raises(MalformedError, match="over 100 bytes"):
        wire.decode([b"\x01" * 101], Reply)


def test_no_mutation_of_a_real_request_crashes_a_role(rig):
    rng, handled = random.Random(0), 0
    for _ in range(4000):
        party, request, _ = rng.choice(rig.sandbox.transcript)
        header, *frames = wire.encode(request)
        mutated, position = bytearray(header), rng.randrange(min(len(header), 700))
        mutated[position] = rng.choice(
            [0, 1, 2, 5, 0x7F, 0x90, 0xC0, 0xC2, 0xFF, rng.randrange(256)]
        )
        try:
            changed = wire.decode([bytes(mutated), *frames], Request)
        except MalformedError:
            continue
        reply = rig.sandbox.deliver(party, changed)
        rig.sandbox.transcript.pop()
        assert reply.problem or len(reply.outcomes) == len(changed.tasks)
        handled += 1
    assert handled > 200


@pytest.mark.parametrize(
    "spoil",
    [
        lambda body: body[:-1],
        lambda body: body + bytes(2**20),
        lambda body: body[:-4] + b"\xff" * 4,
    ],
    ids=["truncated", "oversized", "outside the field"],
)
@pytest.mark.parametrize(
    ("order", "party", "step"),
    [
        (Answer, "client-0", EnvelopeKind.READ),
        (Close, "database-1", EnvelopeKind.ANSWER),
        (Route, "client-3", EnvelopeKind.SUM),
        (Open, "database-0", EnvelopeKind.ROUTED),
        (Open, "database-0", EnvelopeKind.SHARE),
    ],
)
def test_a_spoilt_body_is_refused_by_name_and_changes_no_state(spoil, order, party, step):
    rig, request = paused_at(order, party)

    def state():
        with rig.sandbox.stores[0]._file.transaction() as connection:
            return (
                dict(rig.sandbox._states),
                list(connection.iterdump()),
                [w.trained[:] for w in rig.workers.values()],
            )

    (task,), before = request.tasks, state()
    inbox = tuple(
        replace(e, body=Blob(spoil(e.body.data))) if e.kind is step else e for e in task.inbox
    )
    (outcome,) = rig.sandbox.deliver(
        party, replace(request, tasks=(replace(task, inbox=inbox),))
    ).outcomes
    assert step in outcome.problem.text and not outcome.outbox
    assert state() == before
    assert rig.sandbox.deliver(party, request).outcomes[0].problem is None
