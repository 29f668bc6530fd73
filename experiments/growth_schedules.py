"""The random schedules whose tables grow, which `experiments.schedules` runs.

A model has two tables. It grows once or twice between its rounds, in either table or in both, amid
all the faults of the other schedules. The coordinator may also crash in any exchange of a growth,
or in the one that delivers its commit.
"""

import random
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from unittest.mock import patch

import msgspec
import numpy as np

from experiments.oracle import Witness, WrongError
from experiments.schedules import (
    ROUNDS,
    CrashError,
    Mishaps,
    draw_faults,
    draw_parameters,
    place_liars,
)
from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol import batch
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.protocol.coordinator.scheduler import Exchange, Network
from flwr_fsl.protocol.messages import COORDINATOR, Extend, Request, Segment, Setup
from flwr_fsl.protocol.roles.owner import Owner
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker

TABLES = ("first", "second")


@dataclass
class Story:
    """How large the tables are in each round, and what their rows begin as.

    `sizes` is by round, from the first sharing to the export that follows the last round. `initial`
    has each table at its largest, as (rows, width).
    """

    sizes: list[tuple[int, ...]]
    initial: list[np.ndarray]

    @classmethod
    def draw(cls, rng: random.Random, numbers: np.random.Generator) -> "Story":
        sizes = [(rng.randint(1, 6), rng.randint(1, 6))]
        growing_rounds = rng.sample(range(1, ROUNDS + 2), k=rng.randint(1, 2))
        for round in range(1, ROUNDS + 2):
            added = (0, 0)
            if round in growing_rounds:
                added = rng.choice([(3, 0), (0, 3), (1, 4), (4, 2)])
            sizes.append(tuple(np.add(sizes[-1], added).tolist()))
        width = rng.randint(1, 9)
        return cls(sizes, [numbers.integers(-(10**7), 10**7, (rows, width)) for rows in sizes[-1]])

    @property
    def width(self) -> int:
        return self.initial[0].shape[1]

    def initial_at(self, sizes: tuple[int, ...]) -> list[np.ndarray]:
        return [table[:rows].copy() for table, rows in zip(self.initial, sizes, strict=True)]

    def vector_of(self, rows: batch.Batch) -> Symbols:
        model = np.concatenate(self.initial_at(rows.setup.stage.rows)).astype(np.int32)
        planes = [model[part.rows].T.ravel() for part in rows.parts]
        return FixedPoint(rows.field).to_symbols(np.concatenate(planes))

    def workers(self, numbers: np.random.Generator) -> dict[str, ScriptedWorker]:
        workers = {}
        for number in range(numbers.integers(3, 7)):
            script = {}
            for round in range(1, ROUNDS + 1):
                own = np.flatnonzero(numbers.random(sum(self.sizes[round])) < 0.4)
                increments = numbers.integers(-(10**6), 10**6, (len(own), self.width))
                script[round] = own.astype(np.uint32), increments
            examples = int(numbers.integers(1, 50))
            workers[f"client-{number}"] = ScriptedWorker(script, examples, tables=TABLES)
        return workers

    def expected(self, witness: Witness, sandbox: Sandbox) -> np.ndarray:
        """The oracle's model, worked out for one size after another: (rows, width)."""
        first, *entries = sandbox.journal.entries
        tables = self.initial_at(self.sizes[-1])
        for sizes, rounds in groupby(entries, key=lambda entry: self.sizes[entry.commit.round]):
            before = np.concatenate([table[:n] for table, n in zip(tables, sizes, strict=True)])
            after = witness.model(before, [first, *rounds], sandbox.setup.parameters)
            for table, trained in zip(tables, np.split(after, sizes[:1]), strict=True):
                table[: len(trained)] = trained
        return np.concatenate(tables)


class GrowthCrashes:
    """Crashes the coordinator amid some exchanges of a growth, and amid some just after one."""

    def __init__(self, network: Network, rng: random.Random) -> None:
        self._network = network
        self._rng = rng
        self._left = rng.randint(0, 3)
        self._was_growing = False
        self.crashed = 0

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        is_growing = any(isinstance(r.tasks[0].order, Extend) for r in requests.values())
        is_at_risk = is_growing or self._was_growing
        self._was_growing = is_growing
        if not (is_at_risk and self._left and self._rng.random() < 0.4):
            return self._network.exchange(requests)
        self._left -= 1
        self.crashed += 1
        self._network.exchange({to: requests[to] for to in requests if self._rng.random() < 0.6})
        raise CrashError

    def pause(self, seconds: float) -> None:
        self._network.pause(seconds)


def read_model(coordinator: Coordinator) -> np.ndarray:
    """All rows as their owner reads them: (rows, width)."""
    owner = Owner()
    parts = [part for piece in coordinator.export() for part in owner.read(piece)[1]]
    coordinator.roster.name_liars(owner.liars)
    return np.concatenate(parts)


def live(sandbox: Sandbox, network: Network, story: Story) -> Coordinator:
    """One life of a coordinator, which takes the story up where the journal ends."""
    journal = sandbox.journal
    clients = list(sandbox.workers)
    sandbox.setup = journal.heading.setup
    coordinator = sandbox.coordinator(network)
    if not journal.entries:
        coordinator.share(story.vector_of, COORDINATOR)
    coordinator.settle(clients, scan=True)
    while True:
        round = len(journal.entries)
        if coordinator.setup.stage.rows != story.sizes[round]:
            coordinator.grow(story.sizes[round], story.vector_of, COORDINATOR)
            coordinator.settle(clients)
        if round > ROUNDS:
            return coordinator
        keeps_size = round < ROUNDS and story.sizes[round + 1] == story.sizes[round]
        coordinator.train(lambda *_: clients, another=keeps_size)


def run_schedule(seed: int) -> tuple[str, dict]:
    """Returns "right", "stopped" or what is wrong, and the events."""
    rng = random.Random(seed)
    numbers = np.random.default_rng(seed)
    parameters = draw_parameters(rng, seed)
    faults = draw_faults(rng, parameters)
    story = Story.draw(rng, numbers)
    segments = tuple(Segment(rows, story.width) for rows in story.sizes[0])
    sandbox = Sandbox(Setup("model", parameters, segments), story.workers(numbers))
    if parameters.J == 1 and parameters.seeded and rng.random() < 0.5:
        sandbox.bounds = story.sizes[-1]

    liars = place_liars(sandbox, faults, seed)
    crashes = GrowthCrashes(Mishaps(sandbox, faults, seed, rng), rng)
    witness = Witness(crashes, sandbox.workers)
    exported = None
    with patch.object(batch, "PIECE_SYMBOLS", story.width * rng.choice([3, 5, 100])):
        while exported is None:
            try:
                coordinator = live(sandbox, witness, story)
                exported = read_model(coordinator)
            except CrashError:
                continue
            except RunStoppedError as error:
                return "stopped", {"reason": str(error)}
    try:
        expected = story.expected(witness, sandbox)
    except WrongError as error:
        return str(error), {}

    # A new coordinator, with no more losses but the same liars, must find the same in all stores.
    sandbox.setup = sandbox.journal.heading.setup
    later = sandbox.coordinator()
    later.settle(list(sandbox.workers), scan=True)
    found = [read_model(later) for _ in range(parameters.N - parameters.readers + 1)]
    if not all(np.array_equal(model, expected) for model in [exported, *found]):
        return "wrong model", {}
    if not {*coordinator.events.liars, *later.events.liars} <= set(liars):
        return "an honest database was named", {}
    return "right", msgspec.structs.asdict(coordinator.events) | {
        "liars": len(coordinator.events.liars),
        "growths": len(sandbox.journal.heading.earlier),
        "crashes_in_growths": crashes.crashed,
    }
