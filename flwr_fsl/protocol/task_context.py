"""What every role needs to do one task: its mail, votes among databases, and refusals."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from flwr_fsl.coding.decoder import Decoder, UndecodableError
from flwr_fsl.coding.field import Symbols
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.messages import (
    Blob,
    Envelope,
    EnvelopeKind,
    Opened,
    Order,
    Outcome,
    Problem,
    ProblemKind,
    Reading,
    Recalled,
    Request,
    Task,
    database_address,
)

T = TypeVar("T")

LABEL_BYTES = hashlib.sha256().digest_size


class RefusalError(Exception):
    """Ends a task. The coordinator reads the text, so it must give no secret away."""

    def __init__(self, kind: ProblemKind, text: str) -> None:
        super().__init__(text)
        self.problem = Problem(kind, text)


class RowsRefusalError(RefusalError):
    """A refusal that another choice of the client's rows might have avoided.

    It says something about those rows, so a client with privacy never lets it out.
    """


def label(reading: Reading) -> bytes:
    """A hash that heads the shares of a reading, so that they cannot be taken for other rows."""
    readers = repr(reading.readers).encode("ascii")
    return hashlib.sha256(readers + reading.rows.data).digest()


class TaskContext:
    """One party's view of one task: what it has received, and the outcome that it builds up.

    A `parse` argument turns a body into a value, and raises `ValueError` if it is malformed.
    """

    def __init__(self, address: str, request: Request, task: Task) -> None:
        self.address = address
        self.tag = task.tag
        self.setup = request.setup
        self.parameters = request.setup.parameters
        self.head = request.head
        self._inbox = {
            (envelope.kind, envelope.sender): envelope.body.data
            for envelope in task.inbox
            if address in envelope.receivers
        }
        # These become the fields of the `Outcome`.
        self._outbox: list[Envelope] = []
        self.outvoted: set[int] = set()
        self.silent: set[str] = set()
        self.opened: Opened | None = None
        self.recalled: Recalled | None = None
        self.damaged: Blob | None = None

    def work(self, job: Callable[["TaskContext", Order], None], order: Order) -> Outcome:
        """Do the order. If the job refuses it or finds it invalid, no envelope leaves."""
        problem = None
        try:
            job(self, order)
        except RefusalError as refusal:
            problem = refusal.problem
        except ValueError as error:
            problem = Problem(ProblemKind.FAILED, f"the task is invalid: {error}")
        return Outcome(
            outbox=() if problem else tuple(self._outbox),
            problem=problem,
            opened=self.opened,
            recalled=self.recalled,
            outvoted=tuple(sorted(self.outvoted)),
            silent=tuple(sorted(self.silent)),
            damaged=self.damaged,
        )

    def send(self, kind: EnvelopeKind, receivers: Iterable[str], body: Blob) -> None:
        self._outbox.append(Envelope(kind, self.address, tuple(receivers), body))

    def send_to_databases(self, kind: EnvelopeKind, databases: Iterable[int], body: Blob) -> None:
        self.send(kind, map(database_address, databases), body)

    def send_to_all_databases(self, kind: EnvelopeKind, body: Blob) -> None:
        """Those that are away are included, so that one that returns can help to finish the sum."""
        self.send_to_databases(kind, range(self.parameters.N), body)

    def received(self, kind: EnvelopeKind, databases: Sequence[int]) -> dict[int, bytes]:
        """The bodies of this kind, by database, of those of these databases that sent one."""
        bodies = {}
        for database in databases:
            body = self._inbox.get((kind, database_address(database)))
            if body is not None:
                bodies[database] = body
        return bodies

    def inspect(
        self, kind: EnvelopeKind, senders: Iterable[str], parse: Callable[[bytes], T]
    ) -> list[T]:
        """What these parties sent. One whose envelope is missing or malformed joins `silent`."""
        usable = []
        for sender in senders:
            try:
                usable.append(parse(self._inbox[kind, sender]))
            except (KeyError, ValueError):
                self.silent.add(sender)
        return usable

    def gather(
        self, kind: EnvelopeKind, senders: Iterable[str], parse: Callable[[bytes], T]
    ) -> list[T]:
        """What each of these parties sent, in order. Refuses the task if anyone is `silent`."""
        usable = self.inspect(kind, senders, parse)
        if self.silent:
            raise RefusalError(ProblemKind.FAILED, f"a client's {kind} is missing or malformed")
        return usable

    def majority(self, kind: EnvelopeKind, team: Sequence[int], parse: Callable[[bytes], T]) -> T:
        """What at least A + 1 members of a team sent alike, and so at least one honest member."""
        votes = self.received(kind, team)
        bodies = list(votes.values())
        winner = next((body for body in bodies if bodies.count(body) > self.parameters.A), None)
        if winner is None:
            raise self.no_decision(kind, team)
        try:
            result = parse(winner)
        except ValueError:
            raise self.no_decision(kind, team) from None
        self.outvoted |= {database for database, body in votes.items() if body != winner}
        return result

    def read(self, reading: Reading) -> tuple[Batch, list[Symbols]]:
        """Decode rows from the readers' shares, as (width, rows) per segment.

        The whole batch is checked, even by a client that needs few of its rows: naming a liar
        only for a row of one's own would tell the liar whose row it is.
        """
        batch = Batch.unpack(self.setup, reading.rows)
        self._check_readers(reading)
        decoders = [part.code.reader(reading.readers) for part in batch.parts]
        counts = batch.read_counts(len(reading.readers))
        return batch, self._decode(EnvelopeKind.READ, reading, batch, decoders, counts)

    def missing(self, reading: Reading) -> set[int]:
        """The databases that were asked for shares, and of which none came."""
        return set(reading.asked) - self.received(EnvelopeKind.READ, reading.asked).keys()

    def regenerate(self, reading: Reading) -> list[Symbols]:
        """Decode the helpers' symbols into the lost share: (share planes, rows) per segment."""
        batch = Batch.unpack(self.setup, reading.rows)
        self._check_readers(reading)
        decoders = [part.code.repairer(reading.readers) for part in batch.parts]
        # Every helper sends one symbol for each block.
        blocks = [part.code.blocks for part in batch.parts]
        counts = [blocks] * len(reading.readers)
        return self._decode(EnvelopeKind.HELP, reading, batch, decoders, counts)

    def no_decision(self, kind: EnvelopeKind, databases: Sequence[int]) -> RefusalError:
        """The refusal for databases whose envelopes settle nothing: some lack, or too many lie."""
        missing = sorted(set(databases) - self.received(kind, databases).keys())
        if missing:
            return RefusalError(ProblemKind.UNDECIDED, f"no {kind} came from databases {missing}")
        return RefusalError(
            ProblemKind.DISAGREEMENT,
            f"the {kind} messages of databases {sorted(databases)} disagree beyond what "
            f"A={self.parameters.A} can correct. Replace the faulty databases, then resume",
        )

    def _check_readers(self, reading: Reading) -> None:
        if not len(reading.readers) == len(set(reading.readers)) == self.parameters.readers:
            raise ValueError("a reading needs D + 2A different databases")

    def _decode(
        self,
        kind: EnvelopeKind,
        reading: Reading,
        batch: Batch,
        decoders: list[Decoder],
        counts: list[list[int]],
    ) -> list[Symbols]:
        """Decode what the readers sent, and add those who sent something wrong to `outvoted`.

        `counts` has, for each reader in turn, how many planes of each segment it sends.
        """
        bodies = self.received(kind, reading.readers)
        heading = label(reading)
        answers: list[list[Symbols] | None] = [None] * len(reading.readers)
        malformed = set()
        for position, database in enumerate(reading.readers):
            if database not in bodies:
                continue
            try:
                symbols = _after_label(bodies[database], heading)
                answers[position] = batch.parse(symbols, counts[position])
            except ValueError:
                malformed.add(position)
        try:
            decoded, liars = batch.decode(decoders, answers)
        except UndecodableError:
            raise self.no_decision(kind, reading.readers) from None
        self.outvoted |= {reading.readers[position] for position in liars | malformed}
        return decoded


def _after_label(body: bytes, heading: bytes) -> memoryview:
    if not body.startswith(heading):
        raise ValueError("the shares are of another reading")
    return memoryview(body)[len(heading) :]


def do_tasks(
    address: str, request: Request, job: Callable[[TaskContext, Order], None]
) -> tuple[Outcome, ...]:
    """Do a request's tasks in order. One that is refused does not stop the others."""
    return tuple(
        TaskContext(address, request, task).work(job, task.order) for task in request.tasks
    )
