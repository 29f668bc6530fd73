"""Between ε and the cost of answers, by the Rényi accountant of `dp-accounting`.

An answer of norm at most Δ under discrete Gaussian noise of scale σ costs ρ = Δ² / 2σ², exactly as
under continuous noise (Canonne, Kamath and Steinke, 2020). Costs add up, also where each is chosen
after the answers before it, as long as the total never passes a limit that was fixed beforehand.
"""

from functools import lru_cache

import msgspec

from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.parameters import Privacy
from flwr_fsl.protocol.task_context import RefusalError

_PRECISION = 1e-9  # of the limit, as a fraction of it


def epsilon_of(cost: float, delta: float) -> float:
    """The ε that answers of this total cost come to."""
    # The library takes a second to import, which a run without privacy should not pay.
    import dp_accounting

    accountant = dp_accounting.rdp.RdpAccountant()
    return float(accountant.compose(dp_accounting.ZCDpEvent(cost)).get_epsilon(delta))


@lru_cache(maxsize=16)
def limit_of(privacy: Privacy) -> float:
    """The largest total cost that stays within the budget."""

    def is_within(cost: float) -> bool:
        return epsilon_of(cost, privacy.delta) <= privacy.epsilon

    # The limit is found by bisection, between a cost that fits and one that is too high.
    fits = 0.0
    too_high = privacy.epsilon
    while is_within(too_high):
        too_high *= 2
    while too_high - fits > _PRECISION * too_high:
        middle = (fits + too_high) / 2
        if is_within(middle):
            fits = middle
        else:
            too_high = middle
    return fits


class Budget(msgspec.Struct):
    """What one client has spent. It must outlast the client's restart."""

    spent: float = 0.0
    # The limit is kept, so that a process which serves one message need not work it out.
    privacy: Privacy | None = None
    limit: float = 0.0

    def check(self, privacy: Privacy, cost: float) -> None:
        """Refuse the task unless the budget covers an answer of this cost."""
        if self.privacy != privacy:
            self.privacy = privacy
            self.limit = limit_of(privacy)
        if self.spent + cost > self.limit:
            raise RefusalError(
                ProblemKind.SPENT,
                f"its budget of privacy.epsilon={privacy.epsilon:g} does not cover this answer",
            )

    def charge(self, privacy: Privacy, cost: float) -> None:
        self.check(privacy, cost)
        self.spent += cost
