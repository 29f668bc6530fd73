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
    Plan,
    Problem,
    ProblemKind,
    Reading,
    Recalled,
    Request,
    Task,
    database_address,
)
from flwr_fsl.protocol.parameters import Parameters

T = TypeVar("T")

LABEL_BYTES = hashlib.sha256().digest_size


class RefusalError(Exception):
    """Ends a task. The coordinator reads the text, so it must say nothing private."""

    def __init__(self, kind: ProblemKind, text: str) -> None:
        super().__init__(text)
        self.problem = Problem(kind, text)


class RowsRefusalError(RefusalError):
    """A refusal that another choice of the client's rows might have avoided."""


def check_plan(plan: Plan, parameters: Parameters) -> None:
    """Refuse a plan that would let fewer databases than promised unmask a client."""
    seats = [database for team in plan.dealers for database in team]
    teams = (*plan.dealers, *plan.group_teams)
    if not (
        len(plan.dealers) == parameters.J + 1
        and len(set(seats)) == len(seats)
        and plan.group_teams
        and all(len(team) == len(set(team)) == parameters.team_size for team in teams)
        and all(set(team) <= set(plan.databases) for team in teams)
        and len(set(plan.databases)) == len(plan.databases)
        and max(plan.databases) < parameters.N
    ):
        raise ValueError("the plan's dealers and groups do not fit J, A and N")
    if plan.bounds and not (parameters.J == 1 and parameters.seeded and len(plan.group_teams) == 1):
        raise ValueError("own rows need J=1, seeded randomness and one group")
    if plan.noise and (plan.weights.void or not parameters.privacy):
        raise ValueError("only a sum that is paid for from a privacy budget gets noise")
    if plan.cells and not parameters.seeded:
        raise ValueError("full randomness needs the exact union")


def label(reading: Reading) -> bytes:
    """Heads the shares of a reading, so that they cannot be taken for other rows."""
    return hashlib.sha256(bytes(repr(reading.readers), "ascii") + reading.rows.data).digest()


class TaskContext:
    """One party's view of one task."""

    def __init__(self, address: str, request: Request, task: Task) -> None:
        self.address, self.tag = address, task.tag
        self.setup, self.head = request.setup, request.head
        self.parameters = request.setup.parameters
        self._inbox = {
            (envelope.kind, envelope.sender): envelope.body.data
            for envelope in task.inbox
            if address in envelope.receivers
        }
        self._outbox: list[Envelope] = []
        self.outvoted: set[int] = set()
        self.silent: set[str] = set()
        self.opened: Opened | None = None
        self.recalled: Recalled | None = None
        self.damaged: Blob | None = None

    def work(self, job: Callable[["TaskContext", Order], None], order: Order) -> Outcome:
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

    def send(self, step: EnvelopeKind, receivers: Iterable[str], body: Blob) -> None:
        self._outbox.append(Envelope(step, self.address, tuple(receivers), body))

    def send_to_all_databases(self, step: EnvelopeKind, body: Blob) -> None:
        """Also to those that are away, so that one that returns can help to finish the sum."""
        self.send_to_databases(step, range(self.parameters.N), body)

    def send_to_databases(self, step: EnvelopeKind, databases: Iterable[int], body: Blob) -> None:
        self.send(step, map(database_address, databases), body)

    def gather(
        self, step: EnvelopeKind, senders: Iterable[str], parse: Callable[[bytes], T]
    ) -> list[T]:
        """What each of these clients sent. Refuses the task if any is missing or malformed."""
        received = []
        for sender in senders:
            try:
                received.append(parse(self._inbox[step, sender]))
            except (KeyError, ValueError):
                self.silent.add(sender)
        if self.silent:
            raise RefusalError(ProblemKind.FAILED, f"a client's {step} is missing or malformed")
        return received

    def majority(
        self, step: EnvelopeKind, databases: Sequence[int], parse: Callable[[bytes], T]
    ) -> T:
        """What at least A + 1 of these databases sent alike."""
        votes = self.received(step, databases)
        bodies = list(votes.values())
        for body in bodies:
            if bodies.count(body) > self.parameters.A:
                try:
                    result = parse(body)
                except ValueError:
                    break
                self.outvoted |= {database for database, vote in votes.items() if vote != body}
                return result
        raise self.no_decision(step, databases)

    def read(self, reading: Reading) -> tuple[Batch, list[Symbols]]:
        """Decode rows, as (width, rows) per segment.

        The whole batch is checked, even by a client that needs few of its rows: naming a liar
        only for a row of one's own would tell the liar whose row it is.
        """
        batch, count = Batch.unpack(self.setup, reading.rows), len(reading.readers)
        self.check_readers(reading)
        decoders = [code.reader(reading.readers) for code, _ in batch.parts]
        planes = [
            [len(code.read_planes(position, count)) for code, _ in batch.parts]
            for position in range(count)
        ]
        return batch, self._decode(EnvelopeKind.READ, reading, batch, decoders, planes)

    def missing(self, reading: Reading) -> set[int]:
        """The databases that were asked for shares, and of which none came."""
        return set(reading.asked) - self.received(EnvelopeKind.READ, reading.asked).keys()

    def regenerate(self, reading: Reading) -> list[Symbols]:
        """Decode the helpers' symbols into the lost share."""
        batch = Batch.unpack(self.setup, reading.rows)
        self.check_readers(reading)
        decoders = [code.repairer(reading.readers) for code, _ in batch.parts]
        planes = [[code.blocks for code, _ in batch.parts]] * len(reading.readers)
        return self._decode(EnvelopeKind.HELP, reading, batch, decoders, planes)

    def check_readers(self, reading: Reading) -> None:
        if not len(reading.readers) == len(set(reading.readers)) == self.parameters.readers:
            raise ValueError("a reading needs D + 2A different databases")

    def _decode(
        self,
        step: EnvelopeKind,
        reading: Reading,
        batch: Batch,
        decoders: list[Decoder],
        planes: list[list[int]],
    ) -> list[Symbols]:
        bodies, heading = self.received(step, reading.readers), label(reading)
        answers: list[list[Symbols] | None] = [None] * len(reading.readers)
        malformed = set()
        for position, database in enumerate(reading.readers):
            if (body := bodies.get(database)) is None:
                continue
            try:
                if not body.startswith(heading):
                    raise ValueError
                answers[position] = batch.parse(memoryview(body)[len(heading) :], planes[position])
            except ValueError:
                malformed.add(position)
        try:
            decoded, liars = batch.decode(decoders, answers)
        except UndecodableError:
            raise self.no_decision(step, reading.readers) from None
        self.outvoted |= {reading.readers[position] for position in liars | malformed}
        return decoded

    def received(self, step: EnvelopeKind, databases: Sequence[int]) -> dict[int, bytes]:
        keys = {database: (step, database_address(database)) for database in databases}
        return {database: self._inbox[key] for database, key in keys.items() if key in self._inbox}

    def no_decision(self, step: EnvelopeKind, databases: Sequence[int]) -> RefusalError:
        if missing := sorted(set(databases) - set(self.received(step, databases))):
            return RefusalError(ProblemKind.UNDECIDED, f"no {step} came from databases {missing}")
        return RefusalError(
            ProblemKind.DISAGREEMENT,
            f"the {step} messages of databases {sorted(databases)} disagree beyond what "
            f"A={self.parameters.A} can correct. Replace the faulty databases, then resume",
        )


def do_tasks(
    address: str, request: Request, job: Callable[[TaskContext, Order], None]
) -> tuple[Outcome, ...]:
    return tuple(
        TaskContext(address, request, task).work(job, task.order) for task in request.tasks
    )
