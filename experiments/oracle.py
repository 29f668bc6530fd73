"""The model that a schedule must give, worked out in the clear from the messages that passed."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from flwr_fsl.coding.fixed_point import dither
from flwr_fsl.protocol.coordinator.scheduler import Exchange, Network
from flwr_fsl.protocol.coordinator.well_formed import is_well_formed
from flwr_fsl.protocol.messages import Answer, Close, Open, Phase, Request, Route


class WrongError(Exception):
    pass


class Witness:
    """Notes, from outside the coordinator, who answered each attempt and whom it summed."""

    def __init__(self, network: Network, workers: dict) -> None:
        self._network = network
        self._workers = workers
        # All of these are by an attempt's tag.
        self._answered = defaultdict(set)
        self._members = {}
        self._plans = {}
        # These two serve as ordered sets of tags.
        self._routed = {}
        self._opened = {}

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        for task in (task for request in requests.values() for task in request.tasks):
            if isinstance(task.order, Close):
                self._members[task.tag] = set().union(*task.order.groups)
                self._plans[task.tag] = task.order.plan
            elif isinstance(task.order, Route):
                self._routed[task.tag] = None
            elif isinstance(task.order, Open):
                self._opened[task.tag] = None
        result = self._network.exchange(requests)
        for party, reply in result.replies.items():
            for task, outcome in zip(requests[party].tasks, reply.outcomes, strict=False):
                usable = isinstance(task.order, Answer) and not outcome.problem
                if usable and is_well_formed(
                    party, task, outcome, requests[party].setup.parameters
                ):
                    self._answered[task.tag].add(party)
        return result

    def pause(self, seconds: float) -> None:
        self._network.pause(seconds)

    def model(self, initial, entries, parameters):
        self._check_attempts(parameters.min_clients)
        model = initial.copy()
        for entry in entries[1:]:
            (tag,) = (t for t in self._opened if entry.commit.id.startswith(t.commit().id))
            if not self._plans[tag].weights.void:
                self._add_round(model, tag, parameters.weighting)
        return model

    def _check_attempts(self, fewest: int) -> None:
        sums = defaultdict(list)
        for tag in self._routed:
            if tag.phase is not Phase.WEIGH and not self._plans[tag].weights.void:
                earlier = sums[tag.round, tag.phase]
                members = self._members[tag]
                if not members <= self._answered[tag] or (
                    members < self._answered[tag] and not earlier
                ):
                    raise WrongError("a sum is not over those who answered")
                earlier.append(members)
        for sets in sums.values():
            for left, right in itertools.permutations([set(), *sets], 2):
                if 0 < len(left - right) < fewest:
                    raise WrongError("two sums differ by fewer than min_clients")

    def _add_round(self, model, write, weighting: str) -> None:
        round = write.round
        workers = self._workers
        before = [
            tag
            for tag in self._opened
            if (tag.session, tag.round) == (write.session, round) and tag.attempt < write.attempt
        ]
        union = self._members[[tag for tag in before if tag.phase is Phase.UNION][-1]]
        touches = Counter(row for client in union for row in workers[client].script[round][0])
        for client in self._members[write]:
            rows, increments = workers[client].script[round]
            if weighting == "per_row":
                weights = np.array([1 / touches[row] for row in rows])[:, None]
            elif weighting == "uniform":
                weights = 1 / len(union)
            else:
                weights = workers[client].count(round) / self._total(write, union, before)
            thresholds = dither(round, list(workers).index(client), rows, model.shape[1])
            model[rows] += np.floor(increments * weights + thresholds).astype(np.int64)

    def _total(self, write, union: set[str], before: list) -> int:
        """The coordinator's Σn, if it is the count of a sum that has all of the write's clients."""
        round = write.round
        totals = self._plans[write].weights
        members = self._members[write]
        counts = {client: worker.count(round) for client, worker in self._workers.items()}
        if totals.weighed:
            sets = (self._members[tag] for tag in before if tag.phase is not Phase.UNION)
            possible = {sum(map(counts.get, some)) for some in sets if some >= members}
        else:
            # A client that is lost before it trains may have declared the count of another round.
            possible = {sum(map(counts.get, members))}
            for worker in (self._workers[client] for client in union - members):
                rounds = [round] if worker.counts_first else range(1, round + 1)
                possible = {total + worker.count(r) for total in possible for r in rounds}
        if totals.examples not in possible:
            raise WrongError("the total of examples is wrong")
        return totals.examples
