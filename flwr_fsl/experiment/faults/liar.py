"""A database that does its work honestly, then changes what it says.

| Lie | What the database does |
|---|---|
| `noise` | Changes all that it sends |
| `symbol` | Changes one symbol of each message |
| `replay` | Sends its last message of the same kind again |
| `split` | Tells its receivers different things, and some of them the truth |
| `malformed` | Sends bodies of a wrong length or outside the field, and at times no outcomes |
| `collude` | Does as `noise` does, with the same random draws as every other liar |
| `deny` | Does as `noise` does, but refuses every other attempt and at times denies its commit |
| `stall` | Sends no wrong value, but serves nothing, asks for repairs and blames the clients |
"""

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
    Opened,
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
_EMPTY_STORE = Status()
_STALLING_CHOICES = 3
# The lie `symbol` picks its place among so many bytes at the start of a message.
_SEARCHED_BYTES = 4096


class Liar:
    """Answers for `party`, which is the database with this `index`.

    `memory` keeps old messages for replaying, and must outlive one request.
    """

    def __init__(
        self, party: Party, lie: Lie, seed: int, index: int, memory: dict[object, bytes]
    ) -> None:
        self._party = party
        self._lie = lie
        self._memory = memory
        self._seed = seed
        # Liars that collude share stream 0, and any other has a stream of its own.
        self._stream = 0 if lie == "collude" else index + 1

    def handle(self, request: Request) -> Reply:
        honest = self._party.handle(request)
        attempt = request.tasks[0].tag.attempt
        model_is_stored = request.head is not None

        if self._lie == "stall":
            return self._stall(request, honest)
        if self._lie == "malformed" and model_is_stored and attempt % 5 == 0:
            return replace(honest, outcomes=())
        if self._lie == "deny" and model_is_stored and attempt % 2 == 1:
            # Every other refusal also denies the commit.
            status = _EMPTY_STORE if attempt % 4 == 1 else honest.status
            return Reply(outcomes=(_REFUSAL,) * len(honest.outcomes), status=status)
        outcomes = tuple(self._false_outcome(outcome, attempt) for outcome in honest.outcomes)
        return replace(honest, outcomes=outcomes)

    def _random(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, self._stream, *key])

    def _stall(self, request: Request, honest: Reply) -> Reply:
        """Refuse every read and all help, and other orders at random, each with an excuse."""
        task = request.tasks[0]
        choice = self._random(task.tag.attempt).integers(_STALLING_CHOICES)
        refusal = _REFUSAL
        status = honest.status
        match task.order:
            case Serve() | Help():
                if choice != 0:
                    status = _EMPTY_STORE
            case Deal() | Check() if choice == 0 and request.head:
                # It asks for a repair of every row.
                all_rows = np.arange(request.setup.rows, dtype=np.uint32)
                refusal = replace(refusal, damaged=pack_rows(all_rows))
            case Install(pieces=pieces, initial=False) if choice in (0, 1):
                # It blames the first client that carried its repair.
                refusal = replace(refusal, silent=tuple(pieces)[:1])
                status = _EMPTY_STORE
            case Close(groups=groups) if choice == 0:
                # It blames a client of the largest group.
                refusal = replace(refusal, silent=max(groups, key=len)[:1])
            case _:
                return honest
        return Reply(outcomes=(refusal,) * len(request.tasks), status=status)

    def _false_outcome(self, outcome: Outcome, attempt: int) -> Outcome:
        opened = outcome.opened
        if opened:
            opened = self._false_opening(opened, attempt)
        outbox: list[Envelope] = []
        for envelope in outcome.outbox:
            outbox.extend(self._false_envelopes(envelope, attempt))
        return replace(outcome, outbox=tuple(outbox), opened=opened)

    def _false_opening(self, opened: Opened, attempt: int) -> Opened:
        """A union gets other rows, and any other sum gets another tally."""
        random = self._random(attempt)
        if opened.rows.data:
            return replace(opened, rows=Blob(self._change("rows", opened.rows.data, random)))
        return replace(opened, tally=Blob(self._change("tally", opened.tally.data, random)))

    def _false_envelopes(self, envelope: Envelope, attempt: int) -> Iterator[Envelope]:
        """One envelope for all the receivers, or with the lie `split` one for each."""
        # A liar that spoilt the label of its shares would be too easy to catch.
        has_label = envelope.kind in (EnvelopeKind.READ, EnvelopeKind.HELP)
        label_bytes = LABEL_BYTES if has_label else 0
        label = envelope.body.data[:label_bytes]
        values = envelope.body.data[label_bytes:]

        audiences = [envelope.receivers]
        if self._lie == "split":
            audiences = [(receiver,) for receiver in envelope.receivers]
        for number, receivers in enumerate(audiences):
            hears_the_truth = number % 3 == 1
            if hears_the_truth:
                yield replace(envelope, receivers=receivers)
            else:
                changed = self._change(envelope.kind, values, self._random(attempt, number))
                yield replace(envelope, receivers=receivers, body=Blob(label + changed))

    def _change(self, kind: object, data: bytes, random: np.random.Generator) -> bytes:
        """What the liar sends in place of `data`. A replay takes a message of the same `kind`."""
        if self._lie == "malformed":
            return _malformed(data, random)
        if self._lie == "symbol":
            return _clear_one_bit(data, random)
        if self._lie == "replay":
            earlier = self._memory.get(kind)
            self._memory[kind] = data
            if earlier:
                return np.resize(np.frombuffer(earlier, np.uint8), len(data)).tobytes()
        return _clear_random_bits(data, random)


def _malformed(data: bytes, random: np.random.Generator) -> bytes:
    too_short = data[:-1]
    too_long = data + b"\0"
    outside_the_field = b"\xff" * len(data)
    variants = [too_short, too_long, outside_the_field, b""]
    return variants[random.integers(len(variants))]


def _clear_one_bit(data: bytes, random: np.random.Generator) -> bytes:
    """Clearing a bit only lowers a symbol, so the lie stays within every field."""
    values = np.frombuffer(data, np.uint8).copy()
    nonzero_places = np.flatnonzero(values[:_SEARCHED_BYTES])
    if nonzero_places.size:
        place = random.permuted(nonzero_places)[0]
        values[place] &= values[place] - 1  # This clears the lowest bit that is set.
    return values.tobytes()


def _clear_random_bits(data: bytes, random: np.random.Generator) -> bytes:
    """Clearing bits only lowers symbols, so the lie stays within every field."""
    kept_bits = np.frombuffer(random.bytes(len(data)), np.uint8)
    return (np.frombuffer(data, np.uint8) & kept_bits).tobytes()
