"""A database that does its work honestly, then changes what it says."""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from flwr_fsl.experiment.config.fault_settings import Lie
from flwr_fsl.protocol.batch import pack_rows
from flwr_fsl.protocol.messages import (
    Blob,
    Check,
    Close,
    Deal,
    Envelope,
    EnvelopeKind,
    Help,
    Install,
    Outcome,
    Party,
    Problem,
    ProblemKind,
    Reply,
    Request,
    Serve,
    Status,
)
from flwr_fsl.protocol.task_context import LABEL_BYTES

_REFUSAL = Outcome(problem=Problem(ProblemKind.FAILED, "it says that it cannot"))


class Liar:
    """`memory` keeps old messages for replaying, and outlives one request."""

    def __init__(
        self, party: Party, lie: Lie, seed: int, index: int, memory: dict[object, bytes]
    ) -> None:
        self._party, self._lie, self._memory = party, lie, memory
        self._stream = [seed, 0 if lie == "collude" else index + 1]

    def handle(self, request: Request) -> Reply:
        reply = self._party.handle(request)
        attempt = request.tasks[0].tag.attempt
        if self._lie == "stall":
            return self._stall(request, reply)
        if self._lie == "malformed" and attempt % 5 == 0 and request.head:
            return replace(reply, outcomes=())
        if self._lie == "deny" and request.head and attempt % 2:
            return Reply(
                (_REFUSAL,) * len(reply.outcomes), Status() if attempt % 4 == 1 else reply.status
            )
        return replace(reply, outcomes=tuple(self._twist(o, attempt) for o in reply.outcomes))

    def _stall(self, request: Request, reply: Reply) -> Reply:
        """Send no wrong value, but serve nothing, ask for repairs and blame the clients."""
        task = request.tasks[0]
        everything = pack_rows(np.arange(request.setup.rows, dtype=np.uint32))
        refusal, status = _REFUSAL, reply.status
        match task.order, np.random.default_rng([*self._stream, task.tag.attempt]).integers(3):
            case Serve() | Help(), choice:
                status = Status() if choice else status
            case Deal() | Check(), 0 if request.head:
                refusal = replace(refusal, damaged=everything)
            case Install(pieces, _, False), 0 | 1:
                refusal, status = replace(refusal, silent=tuple(pieces)[:1]), Status()
            case Close(groups=groups), 0:
                refusal = replace(refusal, silent=max(groups, key=len)[:1])
            case _:
                return reply
        return Reply((refusal,) * len(request.tasks), status)

    def _twist(self, outcome: Outcome, attempt: int) -> Outcome:
        opened = outcome.opened
        if opened:
            # Of a union it gives other rows, and of any other sum another tally.
            field = "rows" if opened.rows.data else "tally"
            opened = replace(
                opened, **{field: Blob(self._change(field, getattr(opened, field).data, attempt))}
            )
        outbox = [
            changed for envelope in outcome.outbox for changed in self._envelopes(envelope, attempt)
        ]
        return replace(outcome, outbox=tuple(outbox), opened=opened)

    def _envelopes(self, envelope: Envelope, attempt: int) -> Iterator[Envelope]:
        # A liar that spoilt the label of its shares would be too easy to catch.
        skip, data = (
            LABEL_BYTES * (envelope.kind in (EnvelopeKind.READ, EnvelopeKind.HELP)),
            envelope.body.data,
        )
        audiences = (
            [(r,) for r in envelope.receivers] if self._lie == "split" else [envelope.receivers]
        )
        for number, receivers in enumerate(audiences):
            honest = number % 3 == 1
            body = (
                data
                if honest
                else data[:skip] + self._change(envelope.kind, data[skip:], attempt, number)
            )
            yield replace(envelope, receivers=receivers, body=Blob(body))

    def _change(self, kind: object, data: bytes, *stream: int) -> bytes:
        rng, values = np.random.default_rng([*self._stream, *stream]), np.frombuffer(data, np.uint8)
        if self._lie == "malformed":
            return [data[:-1], data + b"\0", b"\xff" * len(data), b""][rng.integers(4)]
        if self._lie == "replay":
            old, self._memory[kind] = self._memory.get(kind, b""), data
            if old:
                return np.resize(np.frombuffer(old, np.uint8), len(data)).tobytes()
        # Clearing bits only lowers a symbol, so the lie stays within every field.
        if self._lie == "symbol":
            values = values.copy()
            for position in rng.permuted(np.flatnonzero(values[:4096]))[:1]:
                values[position] &= values[position] - 1
            return values.tobytes()
        return (values & np.frombuffer(rng.bytes(len(data)), np.uint8)).tobytes()
