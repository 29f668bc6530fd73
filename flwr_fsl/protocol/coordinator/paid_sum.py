"""One sum with noise, through all of its attempts, by rules 7 to 9 of `retry_state`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.coordinator.attempt import Terms
from flwr_fsl.protocol.coordinator.exposure import Exposure, too_close
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum, Sum
from flwr_fsl.protocol.coordinator.outcomes import Flow
from flwr_fsl.protocol.coordinator.paid_answers import InspectedAnswers, PaidAnswers
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.coordinator.retry_state import MOST_PAYMENTS, RetryState
from flwr_fsl.protocol.coordinator.scheduler import Scheduler
from flwr_fsl.protocol.coordinator.spending import Spending
from flwr_fsl.protocol.messages import Phase, WeightTotals

# It is given the clients that may be asked, and returns those to invite.
Choice = Callable[[list[str]], list[str]]


class PaidSum:
    """`run` is one try. It is called again after each `RetryError`, until it returns."""

    def __init__(
        self, scheduler: Scheduler, spending: Spending, terms: Terms, retries: RetryState
    ) -> None:
        assert terms.noise
        self._scheduler = scheduler
        self._spending = spending
        self._terms = terms
        self._retries = retries
        self._cost = terms.noise.cost
        self._min_clients = scheduler.roster.parameters.min_clients
        journal = scheduler.roster.journal
        self._exposure = Exposure(journal, terms.round, terms.phase, self._min_clients)
        self._last_failure = ""
        # A resumed run asks only once more of those whom an earlier session has asked.
        for client in spending.invited_to(terms.round, terms.phase):
            retries.payments[client] = MOST_PAYMENTS - 1

    def run(self, connected: Sequence[str], choose: Choice) -> Flow[Sum]:
        retries = self._retries
        if not retries.unfinished:
            retries.invited = self._invitations(connected, choose)
        if not retries.rehearsed:
            yield from self._rehearse()
        try:
            return (yield from retries.run(self._new_paid_attempt))
        except RetryError as error:
            self._last_failure = str(error)
            self._spending.doubt(sorted(retries.unusable - self._spending.offenders))
            if retries.payments and not retries.unfinished:
                self._scheduler.roster.wasted_answers |= retries.failed_databases
            raise

    def _invitations(self, connected: Sequence[str], choose: Choice) -> list[str]:
        """The clients of the last routed attempt, if there was one, and a new choice.

        A write can take only the former. The others let the rehearsal tell an outage, which is
        waited for, from the loss of a few clients, which may cost the round.
        """
        sums = self._exposure.sums
        routed = self._able(sums[-1]) if sums else []
        candidates = self._able(connected)
        self._stop_if_paid_too_often(routed, candidates)
        may_pay = self._retries.may_pay
        chosen = choose(list(filter(may_pay, candidates)))
        return list(dict.fromkeys([*filter(may_pay, routed), *chosen]))

    def _stop_if_paid_too_often(self, routed: list[str], candidates: list[str]) -> None:
        """Rule 9: stop if the sum needs a client that may not be asked to pay for it again."""
        may_pay = self._retries.may_pay
        left = list(filter(may_pay, candidates))
        too_few_are_left = len(left) < self._min_clients <= len(candidates)
        # A client of the routed attempt that has stopped answering counts as absent instead.
        needed = [client for client in routed if client not in self._spending.doubtful]
        if too_few_are_left or not all(map(may_pay, needed)):
            raise RunStoppedError(
                "A sum failed after its clients were asked to pay for it, though its rehearsal "
                f"had worked: {self._last_failure}. The run stops, to save their privacy budget. "
                "All committed rounds are intact. Mend the cause, then resume."
            )

    def _able(self, clients: Sequence[str]) -> list[str]:
        """Those that have budget left, and have not spoilt an attempt at this sum."""
        usable = [client for client in clients if client not in self._retries.unusable]
        return self._spending.able(usable, self._cost)

    def _rehearse(self) -> Flow[None]:
        """Find out for free whether the sum can succeed, and with which clients."""
        retries = self._retries
        rehearsal = yield from retries.run(self._new_rehearsal)
        admitted = self._exposure.admit(set(rehearsal.clients), retries.routers)
        if not admitted:
            raise too_close(self._min_clients)
        if self._terms.phase is Phase.WRITE:
            # The round goes on without the absent, so they have had their turn.
            absent = set(retries.invited).difference(rehearsal.clients)
            self._spending.invite(self._terms.round, Phase.WRITE, sorted(absent))
        retries.keep_only(admitted)
        retries.unrehearsed = set(self._scheduler.roster.everyone) - rehearsal.planned
        retries.rehearsed = True

    def _new_rehearsal(self) -> MaskedSum:
        terms = replace(
            self._terms, weights=WeightTotals(void=True), noise=None, rehearsed_cost=self._cost
        )
        answers = partial(InspectedAnswers, spending=self._spending, cost=self._cost)
        return MaskedSum(self._scheduler, terms, self._retries, answers=answers)

    def _new_paid_attempt(self) -> MaskedSum:
        answers = partial(PaidAnswers, spending=self._spending, cost=self._cost)
        return MaskedSum(self._scheduler, self._terms, self._retries, answers=answers)
