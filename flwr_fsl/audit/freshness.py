"""Whether the randomness that the rank takes for fresh is so, in two runs with the real thing."""

from collections import Counter
from unittest.mock import patch

import numpy as np

from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.histories import History
from flwr_fsl.audit.scenario import ROWS, workers_of
from flwr_fsl.coding.randomness import Keystream, SystemSource
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.messages import EnvelopeKind, Phase, Setup
from flwr_fsl.sandbox.network import Sandbox


class _Run:
    def __init__(self, setup: Setup) -> None:
        drawn, expanded, start = list[bytes](), set[bytes](), Keystream.__init__

        class Noting(SystemSource):
            def seed(self) -> bytes:
                drawn.append(super().seed())
                return drawn[-1]

        def note(stream: Keystream, seed: bytes) -> None:
            expanded.add(seed)
            start(stream, seed)

        workers = workers_of(setup, History, lambda _, count, small: np.ones(count, np.int64))
        sandbox = Sandbox(setup, workers, lambda _: Noting())
        coordinator = sandbox.coordinator()
        with patch.object(Keystream, "__init__", note):
            sandbox.share(coordinator, np.zeros((ROWS, setup.segments[0].width), np.int64))
            coordinator.train(lambda *_: list(workers))
        self.seeds = Counter([*drawn, *expanded.difference(drawn)])
        # A union's symbols are small enough to repeat by chance, so only its tally is taken.
        self.answers = b"".join(
            envelope.body.data[: 8 * tally.SHORT if task.tag.phase is Phase.UNION else None]
            for _, request, reply in sandbox.transcript
            for task, outcome in zip(request.tasks, reply.outcomes, strict=True)
            for envelope in outcome.outbox
            if envelope.kind is EnvelopeKind.ANSWER
        )


def findings(setup: Setup) -> list[Finding]:
    first, second = _Run(setup), _Run(setup)
    seeds = first.seeds + second.seeds
    left, right = (np.frombuffer(run.answers, "<u4") for run in (first, second))
    who = "two runs on the same data"
    return [
        Finding.claim(who, "of seeds that come twice", seeds.total() - len(seeds)),
        # One word in 2²⁹ is the same by chance.
        Finding.claim(
            who, "of the answers, tallies included, alike", int((left == right).sum()), 1
        ),
    ]
