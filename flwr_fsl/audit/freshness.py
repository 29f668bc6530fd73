"""Whether seeds and masks are as fresh as the measurement by rank assumes.

That measurement puts variables in the place of all randomness. This check keeps the real
randomness, and compares two runs on the same data.
"""

from collections import Counter
from unittest.mock import patch

import numpy as np

from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.histories import History
from flwr_fsl.audit.scenario import ROWS, workers_of
from flwr_fsl.audit.variables import Origin, Values
from flwr_fsl.coding.randomness import Keystream, SystemSource
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.messages import EnvelopeKind, Outcome, Phase, Setup
from flwr_fsl.sandbox.network import Sandbox

_UNION_TALLY_BYTES = tally.SHORT * tally.FIELD.dtype.itemsize
# One word in 2²⁹ is the same in both runs by chance, so a single match proves nothing.
_MOST_ALIKE_WORDS = 1


def findings(setup: Setup) -> list[Finding]:
    first = _Run(setup)
    second = _Run(setup)
    seeds = first.seeds + second.seeds
    repeated_seeds = seeds.total() - len(seeds)
    alike_words = int(np.count_nonzero(first.answer_words == second.answer_words))
    who = "two runs on the same data"
    return [
        Finding.claim(who, "of seeds that come twice", repeated_seeds),
        Finding.claim(
            who, "of the answers, tallies included, alike", alike_words, most=_MOST_ALIKE_WORDS
        ),
    ]


class _NotingSource(SystemSource):
    """The system's randomness, which adds every seed that it gives out to `drawn`."""

    def __init__(self, drawn: list[bytes]) -> None:
        self._drawn = drawn

    def seed(self) -> bytes:
        seed = super().seed()
        self._drawn.append(seed)
        return seed


class _Run:
    """One round without faults: how often each seed was made, and the clients' masked answers."""

    def __init__(self, setup: Setup) -> None:
        drawn: list[bytes] = []
        expanded: set[bytes] = set()
        real_init = Keystream.__init__

        def noting_init(stream: Keystream, seed: bytes) -> None:
            expanded.add(seed)
            real_init(stream, seed)

        workers = workers_of(setup, History, assign=_ones)
        sandbox = Sandbox(setup, workers, source=lambda _: _NotingSource(drawn))
        coordinator = sandbox.coordinator()
        model = np.zeros((ROWS, setup.segments[0].width), np.int64)
        with patch.object(Keystream, "__init__", noting_init):
            sandbox.share(coordinator, model)
            coordinator.train(lambda *_: list(workers))

        # A seed that nobody drew was made from others, or else from no randomness at all.
        derived = expanded.difference(drawn)
        self.seeds = Counter([*drawn, *derived])
        self.answer_words = np.frombuffer(_all_answers(sandbox), "<u4")


def _ones(origin: Origin, count: int, *, is_input: bool) -> Values:
    return np.ones(count, np.int64)


def _all_answers(sandbox: Sandbox) -> bytes:
    answers = []
    for _, request, reply in sandbox.transcript:
        for task, outcome in zip(request.tasks, reply.outcomes, strict=True):
            answers += _answers(outcome, task.tag.phase)
    return b"".join(answers)


def _answers(outcome: Outcome, phase: Phase) -> list[bytes]:
    answers = [sent.body.data for sent in outcome.outbox if sent.kind is EnvelopeKind.ANSWER]
    if phase is Phase.UNION:
        # A union's symbols are small enough to repeat by chance, so only its tally is taken.
        return [answer[:_UNION_TALLY_BYTES] for answer in answers]
    return answers
