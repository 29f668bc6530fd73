"""The coordinator's count of what it has asked of each client's privacy budget.

The guarantee does not rest on it: each client keeps its own. This one deals the turns, and gives
the ε that is reported. It counts a request whether or not the client answered.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence

from flwr_fsl.protocol.parameters import Privacy
from flwr_fsl.protocol.privacy.accounting import epsilon_of, limit_of
from flwr_fsl.protocol.store import Charge, Gap, Journal


class Spending:
    def __init__(self, journal: Journal, privacy: Privacy) -> None:
        self._journal, self.privacy, self._limit = journal, privacy, limit_of(privacy)
        self._spent = defaultdict[str, float](float)
        for record in journal.privacy:
            if isinstance(record, Charge):
                self._count(record)

    @property
    def epsilon(self) -> float:
        """Of the client that has spent the most. The whole budget, if the count was once lost."""
        if Gap() in self._journal.privacy:
            return self.privacy.epsilon
        return epsilon_of(max(self._spent.values(), default=0), self.privacy.delta)

    def charge(self, clients: Sequence[str], cost: float) -> None:
        self._journal.add_privacy(charge := Charge(list(clients), cost))
        self._count(charge)

    def able(self, clients: Iterable[str], cost: float) -> list[str]:
        return [client for client in clients if self._spent[client] + cost <= self._limit]

    def deal(self, clients: Sequence[str], count: int, cost: float, salt: object) -> list[str]:
        """Those who have spent least, so that all get as many turns. `salt` breaks the ties."""
        able = self.able(clients, cost)

        def rank(place: int) -> tuple[float, bytes]:
            return self._spent[able[place]], hashlib.sha256(f"{salt} {place}".encode()).digest()

        return [able[place] for place in sorted(sorted(range(len(able)), key=rank)[:count])]

    def rounds_left(self, clients: Iterable[str], count: int, cost: float, most: int) -> int:
        """How many rounds of `count` clients, up to `most`, the budgets still cover."""
        turns = [int((self._limit - self._spent[c]) / cost) for c in {*clients, *self._spent}]
        rounds = min(most, sum(turns) // count)
        while sum(min(own, rounds) for own in turns) < rounds * count:
            rounds -= 1
        return rounds

    def _count(self, charge: Charge) -> None:
        for client in charge.clients:
            self._spent[client] += charge.cost
