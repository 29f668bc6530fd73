"""The audit of the matrix write of own rows.

With the clients' subsets fixed, that write is linear in all else, so the measurement by rank
applies to the increments. The rows could show in two more ways. What a writer's own subset shows
is found by enumeration. For what the other writers' products show, secrets take their place.
"""

import dataclasses
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
from msgspec.structs import replace

from flwr_fsl.audit import histories, leakage
from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.observation import as_router
from flwr_fsl.audit.recording import Recording
from flwr_fsl.audit.scenario import ROWS
from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.hashing import HASHES
from flwr_fsl.coding.randomness import SEED_BYTES, Keystream
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import pack_rows
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.messages import (
    Answer,
    Envelope,
    Order,
    Phase,
    Plan,
    Request,
    Setup,
    Tag,
    Task,
    database_address,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.transfers import matrix_write, tables, writes
from flwr_fsl.protocol.transfers.kinds import transfer_of
from flwr_fsl.protocol.transfers.tables import Bits

_WRITE = "in the matrix write, "
_BYTE_VALUES = 256
_OWN_AND_TOTAL = 2
_NOTHING = "nothing"
_SOMETHING = "something"


def applies(parameters: Parameters) -> bool:
    """Whether a run with these parameters could ever take the matrix write."""
    return (
        parameters.J == 1 and parameters.seeded and _writing_databases(parameters) <= parameters.N
    )


def findings(parameters: Parameters) -> list[Finding]:
    """The instance has a database to spare, so that the places change when a dealer is lost."""
    with_spare = replace(parameters, N=max(parameters.N, _writing_databases(parameters) + 1))
    with _small_matrices():
        recording = Recording(leakage.instance(with_spare), histories.EventfulMatrices)
        found = _of_increments(recording)
        found += _of_rows(recording.setup, recording.observed.plans[-1])
        found += _of_products(parameters)
    for history in histories.MATRIX_REPEATS:
        with _small_matrices():
            (claim,) = leakage.repeated(parameters, history)
        found.append(dataclasses.replace(claim, what=_WRITE + claim.what))
    return found


def _writing_databases(parameters: Parameters) -> int:
    return len(matrix_write.PLACES) * parameters.team_size


@contextmanager
def _small_matrices() -> Iterator[None]:
    """Have the coordinator take the matrix write for a tiny model, with the fewest bins.

    The clients' subsets are full and empty in turn. If they were all alike, each writer's product
    would be a multiple of the sum, and the audit would not miss the writers' masks.
    """
    bytes_in_turn = itertools.cycle([_BYTE_VALUES - 1, 0])
    byte_by_seed = defaultdict[bytes, int](lambda: next(bytes_in_turn))

    def draw_subsets(seed: bytes, size: int) -> Bits:
        return np.full(size, byte_by_seed[seed], np.uint8)

    with (
        patch.object(writes, "matrices_are_cheaper", return_value=True),
        patch.object(tables, "bin_count", return_value=HASHES),
        patch.object(matrix_write, "draw_subsets", draw_subsets),
    ):
        yield


def _of_increments(recording: Recording) -> list[Finding]:
    observed = recording.observed
    if not all(plan.writers for plan in observed.plans):
        raise RunStoppedError("The audit's scenario did not take the matrix write.")
    routers = [*observed.routers, *map(as_router, observed.routers)]
    databases = map(database_address, range(recording.setup.parameters.N))
    by_one = max(recording.beyond([database, *routers]) for database in databases)
    first, *_, last = observed.plans[-1].writers
    by_opposites = recording.beyond([database_address(first[0]), database_address(last[0])])

    what = _WRITE + "of the others' increments and losses, beyond their sums"
    return [
        Finding.claim("any one database and all routers", what, by_one),
        leakage.one_client(_WRITE + "any one client", recording),
        Finding.control("two writers with nothing in common", what, by_opposites),
    ]


def _of_products(parameters: Parameters) -> list[Finding]:
    """With the router, a writer may know its own product and the total of all four, but no more.

    Each product is one symbol here.
    """
    seeds = {place: digest(("product", place)) for place in matrix_write.PLACES}

    def secret(
        write: object, context: TaskContext, place: matrix_write.Place, *_: object
    ) -> Symbols:
        return Keystream(seeds[place]).symbols(Field(context.setup.prime), count=1)

    with patch.object(matrix_write.MatrixWrite, "_product", secret):
        recording = Recording(leakage.instance(parameters), histories.OwnRows)
        routers = [*recording.observed.routers, *map(as_router, recording.observed.routers)]

        def learned_with(*teams: Sequence[int]) -> int:
            databases = [database_address(team[0]) for team in teams]
            return recording.of_streams([*databases, *routers], set(seeds.values()))

        writers = recording.observed.plans[-1].writers
        by_one = max(map(learned_with, writers))
        by_opposites = learned_with(writers[0], writers[-1])
    what = _WRITE + "of the four writers' products: its own, and their total"
    return [
        Finding.claim("any one writer and the router", what, by_one, most=_OWN_AND_TOTAL),
        Finding.control(
            "two writers with nothing in common and the router",
            _WRITE + "of the four writers' products",
            by_opposites,
            least=len(writers),
        ),
    ]


def _of_rows(setup: Setup, plan: Plan) -> list[Finding]:
    """Compares what writers get from a client that writes neither row, one of them, or both."""
    assert plan.reading
    union = pack_rows(np.arange(ROWS, dtype=np.uint32))
    plan = replace(plan, reading=replace(plan.reading, rows=union), bounds=(ROWS,))
    cases = [[], [0], [1], [0, 1]]
    # The union's slots all fit into one byte of a subset.
    sendings = [
        [_Sending(setup, plan, rows, byte) for byte in range(_BYTE_VALUES)] for rows in cases
    ]

    def tells_apart(databases: Sequence[int]) -> bool:
        first, *others = (Counter(sent.seen_by(databases) for sent in case) for case in sendings)
        return any(other != first for other in others)

    def finding(who: str, learns: bool, expected: str) -> Finding:
        what = f"{_WRITE}which rows a client writes ({_BYTE_VALUES} cases)"
        learned = _SOMETHING if learns else _NOTHING
        return Finding(who, what, learned, bound=expected, holds=learned == expected)

    one_learns = any(tells_apart([database]) for database in range(setup.parameters.N))
    dealers_learn = tells_apart([team[0] for team in plan.dealers])
    return [
        finding("any one database", one_learns, expected=_NOTHING),
        finding("control: two writers with different subsets", dealers_learn, expected=_SOMETHING),
    ]


class _Sending:
    """What a client sends when it writes zeros at these rows, and its random subset is `byte`."""

    def __init__(self, setup: Setup, plan: Plan, rows: list[int], byte: int) -> None:
        self._byte = byte
        self._subset_seed = b""
        transfer = transfer_of(setup, plan)
        zeros = transfer.union.field.zeros(len(rows)).reshape(len(rows), 1)

        def write(context: TaskContext, order: Order) -> None:
            main = transfer.vectors.zeros().main
            random = Keystream(bytes(SEED_BYTES))
            transfer.write(context, main, np.array(rows, np.uint32), [zeros], random)

        task = Task(Tag("audit", plan.round, Phase.WRITE, attempt=0), Answer(plan, group=0))
        context = TaskContext("client", Request(setup, head=None, tasks=(task,)), task)
        with patch.object(matrix_write, "draw_subsets", self._draw_subsets):
            self._outbox: tuple[Envelope, ...] = context.work(write, task.order).outbox

    def seen_by(self, databases: Sequence[int]) -> tuple[bytes, ...]:
        """The bodies that these databases get, and the random subset if its seed is in one."""
        addresses = set(map(database_address, databases))
        bodies = [sent.body.data for sent in self._outbox if addresses.intersection(sent.receivers)]
        if any(self._subset_seed in body for body in bodies):
            bodies.append(bytes([self._byte]))
        return tuple(bodies)

    def _draw_subsets(self, seed: bytes, size: int) -> Bits:
        self._subset_seed = seed
        return np.full(size, self._byte, np.uint8)
