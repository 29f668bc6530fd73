"""Random parameters and fault schedules against a plaintext oracle.

python -m experiments.schedules --count 2000
"""

import argparse
import logging
import random
import sys
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import get_args

import msgspec
import numpy as np

from flwr_fsl.app.faults import Faults, FaultyNetwork, Lie
from flwr_fsl.app.liar import Liar
from flwr_fsl.audit.sandbox import Sandbox, ScriptedWorker
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.messages import Answer, Phase, Request, Segment, Setup, database_index
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.switchboard import Exchange, Network

ROUNDS = 3


class Witness:
    """Notes, from outside the coordinator, whose answers last arrived in each round and phase."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.answered: dict[tuple[int, Phase], set[str]] = {}

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        result, answered = self._network.exchange(requests), defaultdict(set)
        for party, reply in result.replies.items():
            for task, outcome in zip(requests[party].tasks, reply.outcomes, strict=False):
                if isinstance(task.order, Answer) and not outcome.problem:
                    answered[task.tag.round, task.tag.phase].add(party)
        for round, _ in (key for key in answered if key[1] is Phase.UNION):
            self.answered.pop((round, Phase.WEIGH), None)
        self.answered |= answered
        return result

    def pause(self, seconds: float) -> None:
        self._network.pause(seconds)


def draw_parameters(rng: random.Random) -> Parameters:
    E = rng.choice([1, 1, 2])
    given = {
        "E": E,
        "A": rng.choice([0, 0, 0, 1, 1, 2]),
        "J": E + rng.choice([0, 0, 1]),
        "D": E + rng.randint(1, 3),
        "delta": rng.choice(["0", "1/4", "2/5", "1/2", "5/6", "1"]),
        "min_clients": rng.randint(2, 3),
        "weighting": rng.choice(["examples", "per_row"]),
        "randomness": rng.choice(["seeded", "seeded", "full"]),
    }
    return Parameters.resolve(**given, N=Parameters.resolve(**given).N + rng.randint(0, 1))


def draw_faults(rng: random.Random, parameters: Parameters) -> Faults:
    return Faults(
        *(rng.choice([0, 0, 0.1, 0.3]) for _ in range(4)),
        destroy_database_at=rng.choice([None, *range(1, ROUNDS + 1)]),
        liars=rng.choice([0, parameters.A, parameters.A]),
        lie=rng.choice(get_args(Lie)),
    )


def draw_workers(rng: np.random.Generator, rows: int, width: int) -> dict[str, ScriptedWorker]:
    workers, counts_first = {}, rng.random() < 0.7
    for number in range(rng.integers(3, 9)):
        script = {}
        for round in range(1, ROUNDS + 1):
            own = np.flatnonzero(rng.random(rows) < 0.3).astype(np.uint32)
            script[round] = own, rng.integers(-(10**6), 10**6, (len(own), width))
        workers[f"client-{number}"] = ScriptedWorker(script, int(rng.integers(1, 50)), counts_first)
    return workers


def plain_round(model, workers, round, answered, weighting):
    """Add the weighted increments of those whose write arrived."""
    in_union = answered[round, Phase.UNION]
    counted = answered.get((round, Phase.WEIGH), in_union)
    total = sum(workers[client].examples for client in counted)
    touches = Counter(row for client in in_union for row in workers[client].script[round][0])
    for client in answered[round, Phase.WRITE]:
        for row, increment in zip(*workers[client].script[round], strict=True):
            weight = (
                1 / touches[row] if weighting == "per_row" else workers[client].examples / total
            )
            model[row] += np.rint(increment * weight).astype(np.int64)


def run_schedule(seed: int, parameters=None, faults=None) -> tuple[str, dict]:
    """Returns "right", "stopped" (with all commits right) or what is wrong, and the events."""
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    parameters = parameters or draw_parameters(rng)
    faults = faults or draw_faults(rng, parameters)
    rows, width = rng.randint(1, 12), rng.randint(1, 9)
    workers = draw_workers(numbers, rows, width)
    sandbox = Sandbox(Setup("model", parameters, (Segment(rows, width),)), workers)
    liars, memory = faults.lying(parameters, seed), defaultdict(dict)
    sandbox.wrap = lambda party, role: (
        Liar(role, faults.lie, seed, index, memory[index])
        if (index := database_index(party)) in liars
        else role
    )
    witness = Witness(FaultyNetwork(sandbox, faults, seed, str, sandbox.destroy))
    coordinator, verdict = sandbox.coordinator(witness), "right"
    model = numbers.integers(-(10**7), 10**7, (rows, width))
    sandbox.share(coordinator, model)
    try:
        for round in range(1, ROUNDS + 1):
            coordinator.train(lambda *_: list(workers), another=round < ROUNDS)
            plain_round(model, workers, round, witness.answered, parameters.weighting)
        coordinator.settle(list(workers))
    except RunStoppedError:
        verdict = "stopped"

    # A new coordinator, with no more losses but the same liars, must find the same in all stores.
    later = sandbox.coordinator()
    later.settle(list(workers), scan=True)
    if not all(np.array_equal(sandbox.model(later), model) for _ in range(parameters.N)):
        verdict = "wrong model"
    elif not set(coordinator.events.liars) <= set(liars):
        verdict = "an honest database was named"
    elif any(len(set(worker.trained)) < len(worker.trained) for worker in workers.values()):
        verdict = "a client trained twice in a round"
    return verdict, msgspec.structs.asdict(coordinator.events)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.getLogger("flwr").setLevel(logging.ERROR)
    verdicts, totals = Counter(), Counter()
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.count):
        verdict, events = run_schedule(seed)
        verdicts[verdict] += 1
        totals.update(events | {"liars": len(events["liars"])})
        if verdict != "right":
            print(f"seed {seed}: {verdict}", flush=True)
    print(f"{arguments.count} schedules: {dict(verdicts)}\nevents: {dict(totals)}")
    return int(not verdicts.keys() <= {"right", "stopped"})


if __name__ == "__main__":
    sys.exit(main())
