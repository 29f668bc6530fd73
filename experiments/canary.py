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
from unittest.mock import patch

import numpy as np
from scipy.stats import beta

from flwr_fsl.coding.randomness import Keystream
from flwr_fsl.protocol.messages import Phase, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters, Privacy
from flwr_fsl.protocol.privacy import mechanism
from flwr_fsl.protocol.privacy.calibration import calibrate, selection_noise, write_noise
from flwr_fsl.sandbox.network import Sandbox, ScriptedWorker

ROUNDS, ROWS, NORM, CLIENTS = 2, 51, 1000, 3


def observe(privacy: Privacy, present: bool, seed: int, weaken: int) -> float:
    """How far the canary's weight has moved, in units of all that the canary can move it."""
    nothing = np.zeros(0, np.uint32), np.zeros((0, 1))
    scripts = [(np.uint32([0]), np.full((1, 1), 1e9)) if present else nothing, nothing, nothing]
    workers = {
        f"client-{number}": ScriptedWorker(dict.fromkeys(range(1, ROUNDS + 1), script))
        for number, script in enumerate(scripts)
    }
    setup = Setup("model", Parameters.resolve(D=2, privacy=privacy), (Segment(ROWS, 1),))
    stream, calibration = (
        Keystream(seed.to_bytes(32)),
        calibrate(setup, 1, CLIENTS, CLIENTS, ROUNDS),
    )
    sandbox = Sandbox(setup, workers, lambda _: stream)
    sandbox.noise = write_noise([NORM], calibration.multiplier)
    draw, sample, drawn = mechanism.draw, mechanism.discrete_gaussian, []

    def watched(setup, phase, *rest):
        noise = draw(setup, phase, *rest)
        drawn.extend(noise[:1].tolist() * (phase is Phase.WRITE))
        return noise

    def weakened(source, sigma, count):
        return sample(source, sigma // weaken, count)

    with patch.multiple(mechanism, draw=watched, discrete_gaussian=weakened):
        coordinator = sandbox.coordinator()
        sandbox.share(coordinator, np.zeros((ROWS, 1)))
        vote = selection_noise(setup, 1, calibration.selection_multiplier)
        if 0 not in coordinator.select(lambda: list(workers), vote):
            return -math.inf
        for _ in range(ROUNDS):
            coordinator.train(lambda *_: list(workers))
    half = setup.prime // 2
    rest = (int(sandbox.model(coordinator)[0, 0]) - sum(drawn[::2]) + half) % setup.prime - half
    return rest / (ROUNDS * NORM)


def empirical_epsilon(privacy: Privacy, runs: int, weaken: int = 1) -> float:
    """The observer says "present" above a threshold that is fixed beforehand."""
    hits, false_alarms = (
        sum(observe(privacy, present, 2 * run + present, weaken) > 0.9 for run in range(runs))
        for present in (True, False)
    )
    # Clopper–Pearson bounds, each at 97.5%.
    least = beta.ppf(0.025, hits, runs - hits + 1) if hits else 0
    most = beta.ppf(0.975, false_alarms + 1, runs - false_alarms) if false_alarms < runs else 1
    return math.log(max(1, (least - privacy.delta) / most))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="with the canary, and without")
    parser.add_argument("--epsilon", type=float, default=2.0)
    arguments = parser.parse_args()
    privacy = Privacy(arguments.epsilon)
    real, weak = (empirical_epsilon(privacy, arguments.runs, weaken) for weaken in (1, 10))
    print(
        f"Claimed ε: {privacy.epsilon:g}. Found: {real:.2f}. With a tenth of the noise: {weak:.2f}."
    )
    return int(not real < privacy.epsilon < weak)


if __name__ == "__main__":
    sys.exit(main())
