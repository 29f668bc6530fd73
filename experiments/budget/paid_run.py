"""A small run with privacy, and a ledger of its answers that is kept outside the protocol."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from unittest.mock import patch

import numpy as np

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.protocol.coordinator.dp_coordinator import DPCoordinator, selected_rows
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.coordinator.training_round import Training
from flwr_fsl.protocol.messages import Answer, Close, Phase, Reply, Request, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters, Privacy
from flwr_fsl.protocol.privacy import mechanism
from flwr_fsl.protocol.privacy.accounting import limit_of
from flwr_fsl.protocol.privacy.calibration import (
    BY_CHANCE,
    calibrate,
    selection_noise,
    write_noise,
)
from flwr_fsl.protocol.roles.client import ClientState
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker

PRIVACY = Privacy(8)
WIDTH = 2
STEP = 100  # what one client's answer adds to each value of its row
_NORM = 1000
_SMALL_TABLE = 10

# It is given a party, its request, and the function that delivers one. It returns the reply that
# reaches the coordinator, or None.
Fault = Callable[[str, Request, Callable[[Request], Reply | None]], Reply | None]


class PaidRun:
    """Client i trains row i. This is the run's network too, which `faults` can break.

    With `vote`, the table is large enough to need a selection.
    """

    def __init__(
        self,
        rounds: int,
        clients: int,
        per_round: int | None = None,
        vote: bool = False,
        bounds: tuple[int, ...] = (),
        **parameters,
    ) -> None:
        self.rounds = rounds
        self.names = [f"client-{number}" for number in range(clients)]
        self.faults: list[Fault] = []
        self.rows = BY_CHANCE + 2 if vote else max(clients, _SMALL_TABLE)
        resolved = Parameters.resolve(privacy=PRIVACY, **parameters)
        self.setup = Setup("model", resolved, (Segment(self.rows, WIDTH),))
        calibration = calibrate(self.setup, 1, clients, per_round or clients, rounds)
        self.per_round = calibration.per_round
        self._vote_noise = None
        if vote:
            self._vote_noise = selection_noise(self.setup, 1, calibration.selection_multiplier)
        self._training = Training(
            bounds=bounds,
            noise=write_noise([_NORM], calibration.multiplier),
            per_round=calibration.per_round,
            rounds=rounds,
        )

        increment = np.full((1, WIDTH), STEP * calibration.per_round)
        workers = {}
        for row, name in enumerate(self.names):
            script = dict.fromkeys(range(1, rounds + 1), (np.uint32([row]), increment))
            workers[name] = ScriptedWorker(script)
        self.sandbox = Sandbox(self.setup, workers)
        self.sandbox.wrap = self._watch
        self.coordinator: DPCoordinator | None = None
        self.connected = list(self.names)
        self.forgetful: set[str] = set()  # clients that restart between any two requests
        self._roles = {}  # each party's last, which has its state

        # The ledger. An answer counts when it leaves its client, whether or not it arrives.
        self.paid = defaultdict[str, float](float)
        self.answers = Counter[str]()
        self.sums = defaultdict[str, set](set)  # by client: the rounds and phases that it paid for
        self.closed = defaultdict[str, dict](dict)  # by client and attempt: the answer's cost

    def go(self) -> None:
        """One session of a coordinator, from where the journal ends to the last round."""
        journal = self.sandbox.journal
        self.coordinator = DPCoordinator(self.setup, self, journal, SystemSource(), self._training)
        if not journal.entries:
            self.sandbox.share(self.coordinator, np.zeros((self.rows, WIDTH)))
        self.coordinator.settle(self.names, scan=True)
        with patch.object(mechanism, "draw", _no_noise_in_writes):
            self.coordinator.select(lambda: self.connected, self._vote_noise)
            while len(journal.entries) <= self.rounds:
                self.coordinator.train(lambda *_: self.connected)

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        replies = {}
        for party, request in requests.items():
            reply = self._through(self.faults, party, request)
            if reply is not None:
                replies[party] = reply
        return Exchange(replies)

    def pause(self, seconds: float) -> None:
        """Faults end by themselves, or when the caller takes them away."""

    @property
    def trained(self) -> int:
        """How many rounds have changed the model."""
        return len([entry for entry in self.sandbox.journal.entries if entry.clients])

    @property
    def skipped(self) -> set[int]:
        rounds = self.sandbox.journal.entries[1:]
        return {entry.commit.round for entry in rounds if not entry.clients}

    def turns(self, client: str) -> int:
        return len([entry for entry in self.sandbox.journal.entries if client in entry.clients])

    def extra(self, client: str) -> int:
        """How many answers a client has paid for, beyond one vote and its committed turns.

        Its turn in a round that was then skipped was planned too, and is no extra.
        """
        votes = 1 if self._vote_noise else 0
        skipped = [round for round in self.skipped if (round, Phase.WRITE) in self.sums[client]]
        return max(0, self.answers[client] - self.turns(client) - len(skipped) - votes)

    def repeated(self, client: str) -> int:
        """How many answers a client has paid for, beyond one for each sum."""
        return self.answers[client] - len(self.sums[client])

    def own_count(self, client: str) -> float:
        role = self._roles.get(client)
        return role.state.budget.spent if role else 0.0

    def within_budget(self, client: str) -> bool:
        return self.paid[client] <= limit_of(PRIVACY)

    def model_is_right(self) -> bool:
        """Whether the databases hold just the selected rows' steps of the committed rounds."""
        expected = np.zeros((self.rows, WIDTH))
        for row in selected_rows(self.sandbox.journal, self.setup):
            if row < len(self.names):
                expected[row] = STEP * self.turns(self.names[row])
        reader = DPCoordinator(
            self.setup, self.sandbox, self.sandbox.journal, SystemSource(), self._training
        )
        reader.settle(self.names)
        return np.array_equal(self.sandbox.model(reader), expected)

    def _through(self, faults: list[Fault], party: str, request: Request) -> Reply | None:
        if not faults:
            return self._deliver(party, request)
        first, *rest = faults
        return first(party, request, lambda passed: self._through(rest, party, passed))

    def _deliver(self, party: str, request: Request) -> Reply:
        reply = self.sandbox.deliver(party, request)
        self.sandbox.transcript.clear()
        (task,) = request.tasks
        order = task.order
        if isinstance(order, Answer) and order.plan.noise and not reply.outcomes[0].problem:
            self.answers[party] += 1
            self.sums[party].add((task.tag.round, task.tag.phase))
            self.paid[party] += order.plan.noise.cost
        if isinstance(order, Close) and order.plan.noise:
            for client in set().union(*order.groups):
                self.closed[client][task.tag] = order.plan.noise.cost
        return reply

    def _watch(self, party, role):
        self._roles[party] = role
        if party in self.forgetful:
            # Only these two are kept on disk.
            role.state = ClientState(attempts=role.state.attempts, budget=role.state.budget)
        return role


def _no_noise_in_writes(setup, phase, plan, vectors, seed, draw=mechanism.draw):
    """Without it, the model shows exactly which answers were summed."""
    if phase is Phase.WRITE:
        return vectors.field.zeros(vectors.length)
    return draw(setup, phase, plan, vectors, seed)
