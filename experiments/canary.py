"""A lower bound on ε from the outside: can a canary client's presence be told from the model?

    python -m experiments.canary [--runs 1000] [--epsilon 2]

Each run is the real protocol with three clients, a selection and two rounds. In half of the runs
the canary has data, and pushes one weight as hard as it can. The observer is one of the dealers
together with the owner, so it takes its own noise off the model. The bound holds with 95%
confidence. It must stay below the claim, and pass it when the dealers draw a tenth of their noise.
"""

import argparse
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
from scipy.stats import beta

from flwr_fsl.coding.randomness import Keystream
from flwr_fsl.protocol.messages import Phase, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters, Privacy
from flwr_fsl.protocol.privacy import mechanism
from flwr_fsl.protocol.privacy.calibration import calibrate, selection_noise, write_noise
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker

ROUNDS = 2
CLIENTS = 3
# The model is one table of this many rows, each of one weight. A smaller table gets no vote.
ROWS = 51
TABLES = 1
DEALERS = 2
CANARY_ROW = 0
# A client's increment is clipped to this norm, in fixed-point units.
NORM = 1000
# The observer says "present" if the weight has moved by more than this share of what the canary
# can move it. The bound holds only because the threshold is fixed beforehand.
THRESHOLD = 0.9
# Each of the two Clopper–Pearson bounds may fail with this chance, so both hold with 95%.
TAIL = 0.025


def make_workers(present: bool) -> dict[str, ScriptedWorker]:
    """Clients without data, except that the first pushes the canary's weight if it is present."""
    no_data = (np.zeros(0, np.uint32), np.zeros((0, 1)))
    scripts = [no_data] * CLIENTS
    if present:
        far_beyond_the_norm = np.array([[1e9]])
        scripts[0] = (np.array([CANARY_ROW], np.uint32), far_beyond_the_norm)
    rounds = range(1, ROUNDS + 1)
    return {
        f"client-{number}": ScriptedWorker(dict.fromkeys(rounds, script))
        for number, script in enumerate(scripts)
    }


@contextmanager
def watched_noise(weaken: int) -> Iterator[list[int]]:
    """Divide all noise by `weaken`, and list each dealer's noise on the canary's weight."""
    real_draw = mechanism.draw
    real_gaussian = mechanism.discrete_gaussian
    drawn = []

    def draw(setup, phase, *rest):
        noise = real_draw(setup, phase, *rest)
        if phase is Phase.WRITE:
            # The canary's row is the lowest, so its weight is the first value of a write.
            drawn.append(int(noise[0]))
        return noise

    def weakened_gaussian(source, sigma, count):
        return real_gaussian(source, sigma // weaken, count)

    with patch.multiple(mechanism, draw=draw, discrete_gaussian=weakened_gaussian):
        yield drawn


def observe(privacy: Privacy, present: bool, seed: int, weaken: int) -> float:
    """How far the canary's weight has moved, in units of all that the canary can move it."""
    workers = make_workers(present)
    table = Segment(rows=ROWS, width=1)
    setup = Setup("model", Parameters.resolve(D=2, privacy=privacy), (table,))
    calibration = calibrate(setup, TABLES, clients=CLIENTS, per_round=CLIENTS, rounds=ROUNDS)
    stream = Keystream(seed.to_bytes(length=32))
    sandbox = Sandbox(setup, workers, lambda _: stream)
    sandbox.noise = write_noise([NORM], calibration.multiplier)

    with watched_noise(weaken) as drawn:
        coordinator = sandbox.coordinator()
        sandbox.share(coordinator, np.zeros((ROWS, 1)))
        vote_noise = selection_noise(setup, TABLES, calibration.selection_multiplier)
        selected = coordinator.select(lambda: list(workers), vote_noise)
        if CANARY_ROW not in selected:
            return -math.inf
        for _ in range(ROUNDS):
            coordinator.train(lambda *_: list(workers))

    # The dealers draw in turn, and the observer is the first of them in each round.
    own_noise = sum(drawn[::DEALERS])
    weight = int(sandbox.model(coordinator)[CANARY_ROW, 0])
    return signed(weight - own_noise, setup.prime) / (ROUNDS * NORM)


def signed(value: int, prime: int) -> int:
    """The number nearest to zero that equals `value` modulo the prime."""
    half = prime // 2
    return (value + half) % prime - half


def count_alarms(privacy: Privacy, seeds: range, weaken: int, present: bool) -> int:
    """In how many of the runs with these seeds the observer says "present"."""
    alarms = 0
    for seed in seeds:
        if observe(privacy, present, seed, weaken) > THRESHOLD:
            alarms += 1
    return alarms


def empirical_epsilon(privacy: Privacy, runs: int, weaken: int = 1) -> float:
    """A lower bound on ε, from `runs` runs with the canary and as many without it."""
    odd_seeds = range(1, 2 * runs, 2)
    even_seeds = range(0, 2 * runs, 2)
    hits = count_alarms(privacy, odd_seeds, weaken, present=True)
    false_alarms = count_alarms(privacy, even_seeds, weaken, present=False)

    least_hit_rate = 0
    if hits:
        least_hit_rate = beta.ppf(TAIL, hits, runs - hits + 1)
    most_false_alarm_rate = 1
    if false_alarms < runs:
        most_false_alarm_rate = beta.ppf(1 - TAIL, false_alarms + 1, runs - false_alarms)
    # Differential privacy promises that hit rate ≤ exp(ε) × false-alarm rate + δ.
    ratio = (least_hit_rate - privacy.delta) / most_false_alarm_rate
    return math.log(max(1, ratio))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="with the canary, and without")
    parser.add_argument("--epsilon", type=float, default=2.0)
    arguments = parser.parse_args()
    privacy = Privacy(arguments.epsilon)
    real = empirical_epsilon(privacy, arguments.runs)
    weak = empirical_epsilon(privacy, arguments.runs, weaken=10)
    print(
        f"Claimed ε: {privacy.epsilon:g}. Found: {real:.2f}. With a tenth of the noise: {weak:.2f}."
    )
    return 0 if real < privacy.epsilon < weak else 1


if __name__ == "__main__":
    sys.exit(main())
