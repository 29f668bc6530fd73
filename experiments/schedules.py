"""Random parameters and fault schedules against a plaintext oracle.

    python -m experiments.schedules --count 20000 --with-privacy 5000 --with-growth 2000

The runs with privacy are those of `budget/schedule.py`, and the runs whose tables grow are those of
`growth_schedules.py`. Any other schedule has drop-outs of every party, lost replies, a destroyed
store, up to A liars, changing example counts, a model of several pieces, and crashes of the
coordinator at any exchange. It has either transfer and either kind of union, and may ask its
clients in pieces. With own rows it has either write, and may switch between them. The last line
counts the runs of each kind.

Its faults are within what is promised, so a run that stops is a failure. One client may be gone
for good, and so may one database, if D + 2A are left that do not refuse their work. All other
outages are over once a round has paused four times.
"""

import argparse
import logging
import math
import multiprocessing
import os
import random
import sys
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import get_args
from unittest.mock import patch

import msgspec
import numpy as np

from experiments.budget import schedule as with_privacy
from experiments.oracle import Witness, WrongError
from experiments.own_rows_writes import Writes, perhaps_four_teams
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.config.fault_settings import Faults, Lie
from flwr_fsl.experiment.faults.liar import Liar
from flwr_fsl.experiment.faults.network import FaultyNetwork
from flwr_fsl.flower.server.resume import open_journal, recover
from flwr_fsl.protocol import batch
from flwr_fsl.protocol.coordinator import answers, training_round
from flwr_fsl.protocol.coordinator.scheduler import Exchange, Network
from flwr_fsl.protocol.messages import Request, database_address, database_index
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.unions.kinds import cells_for
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker
from flwr_fsl.submodels.layout import Layout, Shared

ROUNDS = 3
OUTAGE = 4  # pauses
_SEEDS_AT_A_TIME = 10
_REPORT_EVERY = 1000
REFUSALS = "deny", "malformed", "stall"


class CrashError(Exception):
    pass


class Mishaps:
    """Adds lost replies, parties that are gone for good, and crashes amid an exchange."""

    def __init__(self, sandbox: Sandbox, faults: Faults, seed: int, rng: random.Random) -> None:
        self._sandbox = sandbox
        self._rng = rng
        parameters = sandbox.setup.parameters
        self._faulty = FaultyNetwork(sandbox, faults, seed, str, sandbox.destroy)
        self._loss = rng.choice([0, 0, 0.02, 0.05])
        # The first sharing is a small part of a run, so it gets crashes of its own.
        self._crashes = {rng.randrange(rng.choice([4, 40])) for _ in range(rng.randint(0, 2))}
        self._gone_from = {}  # by party: an exchange
        if len(sandbox.workers) > parameters.min_clients and rng.random() < 0.3:
            self._gone_from[rng.choice(list(sandbox.workers))] = rng.randrange(30)
        honest = sorted(set(range(parameters.N)) - set(faults.lying(parameters, seed)))
        refusers = faults.liars if faults.lie in REFUSALS else 0
        needed = max(parameters.quorum, parameters.readers + refusers)
        if needed < parameters.N and rng.random() < 0.15:
            self._gone_from[database_address(rng.choice(honest))] = 0
        # A drop-out with a chance of 1 never ends.
        self._endless = 1 in msgspec.structs.astuple(faults)[:4]
        self._count = 0  # of exchanges
        self._pauses = Counter()  # by round
        self.crashed = 0

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        crash = self._count in self._crashes
        self._count += 1
        gone = {party for party, moment in self._gone_from.items() if moment < self._count}
        requests = {
            party: request
            for party, request in requests.items()
            if party not in gone and not (crash and self._rng.random() < 0.5)
        }
        if self._pauses[len(self._sandbox.journal.entries)] >= OUTAGE and not self._endless:
            result = self._sandbox.exchange(requests)
        else:
            result = self._faulty.exchange(requests)
            kept = (party for party in result.replies if self._rng.random() >= self._loss)
            result.replies = {party: result.replies[party] for party in kept}
        if crash:
            self.crashed += 1
            raise CrashError
        return result

    def pause(self, seconds: float) -> None:
        self._pauses[len(self._sandbox.journal.entries)] += 1
        self._faulty.pause(seconds)


def draw_parameters(rng: random.Random, seed: int) -> Parameters:
    E = rng.choices([1, 2], [6, 1])[0]
    given = {
        "E": E,
        "A": rng.choices([0, 1, 2], [20, 9, 1])[0],
        "J": E + 1 if rng.random() < 0.1 else E,
        "D": E + rng.randint(1, 3),
        "delta": rng.choice(["0", "1/4", "2/5", "1/2", "5/6", "1"]),
        "min_clients": rng.randint(2, 3),
        "weighting": rng.choice(["examples", "examples", "per_row", "uniform"]),
        "randomness": rng.choice(["seeded"] * 4 + ["full"]),
    }
    spare = 1 if rng.random() < 0.25 else 0
    N = perhaps_four_teams(seed, A=given["A"], N=Parameters.resolve(**given).N)
    return Parameters.resolve(**given, N=N + spare)


def draw_faults(rng: random.Random, parameters: Parameters) -> Faults:
    lie = rng.choice([*get_args(Lie), "stall", "stall"])
    most = parameters.A
    if lie in REFUSALS:
        most = min(most, parameters.N - parameters.readers)
    return Faults(
        *(rng.choice([0, 0, 0.1, 0.3]) for _ in range(4)),
        destroy_database_at=rng.choice([None, None, 1, 2]),
        liars=rng.choice([0, most, most, most]),
        lie=lie,
    )


def draw_workers(rng: np.random.Generator, rows: int, width: int) -> dict[str, ScriptedWorker]:
    workers = {}
    counts_first = rng.random() < 0.5
    for number in range(rng.integers(3, 8)):
        script = {}
        for round in range(1, ROUNDS + 1):
            own = np.flatnonzero(rng.random(rows) < 0.3).astype(np.uint32)
            script[round] = own, rng.integers(-(10**6), 10**6, (len(own), width))
        examples, *others = rng.integers(1, 50, 1 + ROUNDS).tolist()
        changes = {round: n for round, n in enumerate(others, 1) if rng.random() < 0.1}
        workers[f"client-{number}"] = ScriptedWorker(script, examples, counts_first, [], changes)
    return workers


def sketches(setup, clients: int, rows: float) -> int:
    """So few cells that some sketches overflow. A first guess of 4,096 rows gets the fewest."""
    return 3 * math.ceil(rows % 4096 / 2 + 1)


def train(
    sandbox: Sandbox,
    network: Network,
    layout: Layout,
    initial: np.ndarray,
    rounds: int,
    again: bool,
):
    """One life of a coordinator, in the strategy's steps. Returns its events."""
    journal = sandbox.journal
    clients = list(sandbox.workers)
    for worker in sandbox.workers.values():
        worker.trained.clear()
    if again and not journal.entries:
        recover(journal, network, [layout])
    coordinator = sandbox.coordinator(network)
    if journal.entries:
        coordinator.settle(clients, scan=True)
    else:
        sandbox.share(coordinator, initial)
    while len(journal.entries) <= rounds:
        coordinator.train(lambda *_: clients, another=len(journal.entries) < rounds)
    coordinator.settle(clients)
    return coordinator, sandbox.model(coordinator)


def place_liars(sandbox: Sandbox, faults: Faults, seed: int) -> list[int]:
    """Have the databases that the faults choose lie, and return them."""
    liars = faults.lying(sandbox.setup.parameters, seed)
    memory = defaultdict(dict)

    def wrap(party, role):
        index = database_index(party)
        return Liar(role, faults.lie, seed, index, memory[index]) if index in liars else role

    sandbox.wrap = wrap
    return list(liars)


def run_schedule(seed: int, parameters=None, faults=None) -> tuple[str, dict]:
    """Returns "right", "stopped" (with all commits right) or what is wrong, and the events."""
    rng = random.Random(seed)
    numbers = np.random.default_rng(seed)
    parameters = parameters or draw_parameters(rng, seed)
    faults = faults or draw_faults(rng, parameters)
    shape = rng.randint(1, 12), rng.randint(1, 9)
    workers = draw_workers(numbers, *shape)
    initial = numbers.integers(-(10**7), 10**7, shape)
    layout = Layout((Shared(("table",), shape, "float32", 22),), (), (), ("table",))
    journal = open_journal(folder=None, resume=True, parameters=parameters, layouts=[layout])
    sandbox = Sandbox(journal.heading.setup, workers)
    sandbox.journal = journal
    if parameters.J == 1 and parameters.seeded and rng.random() < 0.6:
        sandbox.bounds = (shape[0],)
    liars = place_liars(sandbox, faults, seed)
    writes = Writes(sandbox, seed)
    mishaps = Mishaps(sandbox, faults, seed, rng)
    witness = Witness(mishaps, workers)
    verdict = "right"
    exported = None
    events = {}
    rounds = max(faults.destroy_database_at or 0, rng.choice([2, 2, 2, ROUNDS]))
    with (
        writes.by_chance(),
        patch.object(batch, "PIECE_SYMBOLS", 1 + initial.size // rng.choice([1, 1, 2, 3])),
        patch.multiple(answers, PIECE_BYTES=1, _FEWEST_IN_A_PIECE=rng.choice([3, 9, 9, 9])),
        # These tables are too small for a sketch to be chosen, or to overflow, by itself.
        patch.object(
            training_round,
            "cells_for",
            sketches if parameters.seeded and rng.random() < 0.4 else cells_for,
        ),
    ):
        while exported is None and verdict == "right":
            try:
                coordinator, exported = train(
                    sandbox, witness, layout, initial, rounds, mishaps.crashed
                )
                events = msgspec.structs.asdict(coordinator.events)
            except CrashError:
                continue
            except RunStoppedError as error:
                verdict = "stopped"
                events = {"reason": str(error)}
    if not journal.entries:
        return verdict, events
    try:
        model = witness.model(initial, journal.entries, parameters)
    except WrongError as error:
        return str(error), events

    # A new coordinator, with no more losses but the same liars, must find the same in all stores.
    later = sandbox.coordinator()
    later.settle(list(workers), scan=True)
    found = [sandbox.model(later) for _ in range(parameters.N - parameters.readers + 1)]
    if not all(np.array_equal(read, model) for read in [*found, exported] if read is not None):
        verdict = "wrong model"
    elif not {*events.get("liars", ()), *later.events.liars} <= set(liars):
        verdict = "an honest database was named"
    elif any(len(set(worker.trained)) < len(worker.trained) for worker in workers.values()):
        verdict = "a client trained twice in a round"
    return verdict, events | {
        **writes.counts(),
        "crashes": mishaps.crashed,
        "own_rows": 1 if sandbox.bounds else 0,
        "liars": len(events.get("liars", ())),
    }


def check(name: str, run_one, seeds: range, jobs: int) -> bool:
    """Run these schedules, and print what came of them. Returns whether all were right."""
    verdicts = Counter()
    totals = Counter()
    with multiprocessing.Pool(jobs, logging.disable, [logging.WARNING]) as pool:
        results = pool.imap(run_one, seeds, chunksize=_SEEDS_AT_A_TIME)
        for seed, (verdict, events) in zip(seeds, results, strict=True):
            verdicts[verdict] += 1
            if verdict == "right":
                totals.update(events)
            else:
                print(f"seed {seed}: {verdict}. {events.get('reason', '')}", flush=True)
            if verdicts.total() % _REPORT_EVERY == 0 or seed == seeds[-1]:
                print(f"{verdicts.total()} {name}: {dict(verdicts)}", flush=True)
    if seeds:
        print(f"events: {dict(totals)}")
    return verdicts.keys() <= {"right"}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000, help="runs without privacy")
    parser.add_argument("--with-privacy", type=int, default=5_000, help="runs with privacy")
    parser.add_argument("--with-growth", type=int, default=2_000, help="runs whose tables grow")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    first = arguments.first_seed
    plain_are_right = check(
        "schedules", run_schedule, range(first, first + arguments.count), arguments.jobs
    )
    paid_are_right = check(
        "schedules with privacy",
        with_privacy.run_schedule,
        range(first, first + arguments.with_privacy),
        arguments.jobs,
    )
    # That module builds on this one, so it cannot be imported at the top.
    from experiments import growth_schedules

    grown_are_right = check(
        "schedules with growth",
        growth_schedules.run_schedule,
        range(first, first + arguments.with_growth),
        arguments.jobs,
    )
    return 0 if plain_are_right and paid_are_right and grown_are_right else 1


if __name__ == "__main__":
    sys.exit(main())
