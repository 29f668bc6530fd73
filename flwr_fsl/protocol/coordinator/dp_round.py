"""A round with differential privacy. It has no union: its one sum writes the selected rows."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.coordinator.attempt import Terms
from flwr_fsl.protocol.coordinator.masked_sum import Sum
from flwr_fsl.protocol.coordinator.outcomes import Flow
from flwr_fsl.protocol.coordinator.paid_sum import PaidSum
from flwr_fsl.protocol.coordinator.retries import TooFewClientsError, WithheldError
from flwr_fsl.protocol.coordinator.scheduler import Scheduler
from flwr_fsl.protocol.coordinator.spending import Spending
from flwr_fsl.protocol.coordinator.training_round import Sampler, Training, TrainingRound
from flwr_fsl.protocol.messages import WeightTotals

log = logging.getLogger("flwr.fsl")


class SpareWatch:
    """Warns as soon as the budgets have no round to spare, and again whenever they lose one."""

    def __init__(self, spending: Spending, training: Training) -> None:
        self._spending = spending
        self._training = training
        self._last_covered = training.rounds + 1  # the round with which the budgets end

    def check(self, round: int, clients: Sequence[str], cost: float) -> None:
        """This comes before each new attempt at a round."""
        per_round = self._training.per_round
        planned = self._training.rounds - round + 1
        covered = self._spending.rounds_left(clients, per_round, cost, most=planned + 1)
        last_covered = round - 1 + covered
        if planned <= 0 or last_covered >= self._last_covered:
            return
        self._last_covered = last_covered
        log.warning(
            "The spare turns of privacy.epsilon=%g are gone. The budget still covers %d rounds, "
            "and the run has %d to go",
            self._spending.privacy.epsilon,
            covered,
            planned,
        )


class DPRound(TrainingRound):
    """`connected` returns all the clients that may take part, of which the round chooses."""

    def __init__(
        self,
        scheduler: Scheduler,
        number: int,
        connected: Sampler,
        training: Training,
        spending: Spending,
        spare_watch: SpareWatch,
        selected: Rows,
    ) -> None:
        # The base class's sample serves a void write only, which is free.
        super().__init__(scheduler, number, partial(_any_clients, connected, training), training)
        assert training.noise
        self._connected = connected
        self._spending = spending
        self._spare_watch = spare_watch
        self._cost = training.noise.cost
        self._paid_sum: PaidSum | None = None
        self._rows = selected
        # Every increment is divided by the same number, whoever answers.
        self._weights = WeightTotals(examples=training.per_round)

    def find_union(self, before: TrainingRound | None = None) -> Flow[None]:
        """The union is the selection, so only the budget is in question."""
        yield from ()
        if self._is_void or self.retries.unfinished:
            return
        clients = self._clients()
        fewest = self._setup.parameters.min_clients
        budget = f"the budget of privacy.epsilon={self._spending.privacy.epsilon:g} is spent"
        if len(self._spending.able(clients, self._cost)) >= fewest or len(clients) < fewest:
            self._spare_watch.check(self.number, clients, self._cost)
        elif len(self._spending.known_and_able(clients, self._cost)) < fewest:
            self._skip(budget)
        else:
            raise TooFewClientsError(f"{budget}, but for clients that are away", wait=True)

    def lacked_clients(self, error: TooFewClientsError) -> None:
        """Choose how to go on after a shortage: rule 10 of `retry_state`."""
        if self._is_void:
            self.retries.shortages += 1
            self._sample_again()
        elif isinstance(error, WithheldError):
            self.retries.shortages += 1
            if self.retries.out_of_patience:
                self._skip(str(error))

    def _sum_increments(self, terms: Terms) -> Flow[Sum]:
        if self._is_void:
            return super()._sum_increments(terms)
        if self._paid_sum is None:
            terms = replace(terms, noise=self._training.noise)
            self._paid_sum = PaidSum(self._scheduler, self._spending, terms, self.retries)
        return self._paid_sum.run(self._clients(), choose=self._deal_turns)

    def _clients(self) -> list[str]:
        return self._connected(self.number, self.retries.failures)

    def _deal_turns(self, clients: list[str]) -> list[str]:
        """Those that have had the fewest turns, so that all clients' budgets last equally long."""

        def rank(client: str) -> tuple[int, float]:
            return self.retries.absences[client], self._spending.turns_taken(client, self._cost)

        salt = (self._training.seed, self.number, self.retries.failures)
        return _first(clients, self._training.per_round, salt, rank)


def _any_clients(connected: Sampler, training: Training, round: int, retry: int) -> list[str]:
    salt = (training.seed, round, retry)
    return _first(connected(round, retry), training.per_round, salt, rank=lambda _: 0)


def _first(
    clients: Sequence[str], count: int, salt: object, rank: Callable[[str], Any]
) -> list[str]:
    """The `count` clients of the lowest rank, in their given order. `salt` breaks the ties."""

    def key(place: int) -> tuple[Any, bytes]:
        return rank(clients[place]), hashlib.sha256(f"{salt} {place}".encode()).digest()

    places = sorted(range(len(clients)), key=key)[:count]
    return [clients[place] for place in sorted(places)]
