"""The coordinator's count of what each client has paid from its privacy budget.

The guarantee does not rest on this count: each client keeps its own, and that is the authority.
This one deals the turns, and gives the ε that is reported. It counts an answer when that arrives,
and so before the answer can enter any sum. An answer that is lost on its way is not counted.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from flwr_fsl.protocol.messages import Phase
from flwr_fsl.protocol.parameters import Privacy
from flwr_fsl.protocol.privacy.accounting import epsilon_of, limit_of
from flwr_fsl.protocol.store import Charge, Gap, Invited, Journal, PrivacyRecord, Unusable


class Spending:
    """All that it knows is in the journal, but for the clients that say their budget is spent."""

    def __init__(self, journal: Journal, privacy: Privacy, min_clients: int) -> None:
        self.privacy = privacy
        self._min_clients = min_clients
        self.limit = limit_of(privacy)
        self._journal = journal
        self._spent: dict[str, float] = {}
        self._refused: dict[str, float] = {}  # the least cost that each says it cannot pay
        # The last paid answer that these were asked for did not come, or was unusable.
        self.doubtful: set[str] = set()
        self.offenders: set[str] = set()  # all that have ever given an unusable answer
        # By client: the rounds of which it was offered a turn, and paid for none.
        self._missed = defaultdict[str, set[int]](set)
        # The sum for which clients were last invited, how often each was, and who paid.
        self._current: tuple[int, Phase] | None = None
        self._invitations: Counter[str] = Counter()
        self._payers: set[str] = set()
        self.most_votes = 0  # the most votes that any one client may have paid for
        self._earlier_charges: Counter[str] = Counter()
        self._count_was_lost = False
        for record in journal.privacy:
            self._count(record)

    @property
    def epsilon(self) -> float:
        """Of the client that has paid the most. The whole budget, if the count was once lost."""
        if self._count_was_lost:
            return self.privacy.epsilon
        return epsilon_of(max(self._spent.values(), default=0), self.privacy.delta)

    def invite(self, round: int, phase: Phase, clients: Collection[str]) -> None:
        """Note that these clients are offered a turn in an attempt at this sum."""
        if clients:
            self._record(Invited(round, phase, list(clients)))

    def charge(self, clients: Collection[str], cost: float) -> None:
        """Note that these clients have answered."""
        if clients:
            self._record(Charge(list(clients), cost))

    def doubt(self, clients: Collection[str]) -> None:
        """Note that the databases could not use these clients' answers."""
        if clients:
            self._record(Unusable(list(clients)))

    def believe_spent(self, clients: Iterable[str], cost: float) -> None:
        """These clients say that they cannot pay this, so this session asks it of them no more."""
        for client in clients:
            self._refused[client] = min(cost, self._refused.get(client, math.inf))

    def invited_to(self, round: int, phase: Phase) -> set[str]:
        """The clients that have been offered a turn in this sum, in any session."""
        return set(self._invitations) if self._current == (round, phase) else set()

    def able(self, clients: Iterable[str], cost: float) -> list[str]:
        """Those of the clients that can still pay this."""
        return [client for client in clients if self._can_pay(client, cost)]

    def turns_taken(self, client: str, cost: float) -> float:
        """What a client has paid, in turns of this cost, plus the turns that it has missed.

        Missed turns count, or else an absent client would be the first choice in every round.
        """
        paid = self._spent.get(client, 0) / cost
        return paid + len(self._missed.get(client, ()))

    def known_and_able(self, connected: Iterable[str], cost: float) -> list[str]:
        """Who can still pay this: of the connected clients, and of all that have ever paid."""
        return self.able(set(connected).union(self._spent), cost)

    def rounds_left(self, connected: Iterable[str], count: int, cost: float, most: int) -> int:
        """How many rounds, up to `most`, the budgets still cover.

        A round has `count` clients, or all that can pay if those are fewer.
        """
        able = self.known_and_able(connected, cost)
        if len(able) < self._min_clients:
            return 0
        count = min(count, len(able))
        turns = [int((self.limit - self._spent.get(client, 0)) / cost) for client in able]
        rounds = min(most, sum(turns) // count)
        # No client can take two turns in one round.
        while sum(min(own, rounds) for own in turns) < rounds * count:
            rounds -= 1
        return rounds

    def _can_pay(self, client: str, cost: float) -> bool:
        if cost >= self._refused.get(client, math.inf):
            return False
        return self._spent.get(client, 0) + cost <= self.limit

    def _record(self, record: PrivacyRecord) -> None:
        self._journal.add_privacy(record)
        self._count(record)

    def _count(self, record: PrivacyRecord) -> None:
        match record:
            case Invited():
                self._count_invitations(record)
            case Charge():
                self._count_answers(record)
            case Unusable():
                self.offenders.update(record.clients)
                self.doubtful.update(record.clients)
            case Gap():
                self._count_was_lost = True

    def _count_invitations(self, record: Invited) -> None:
        if self._current != (record.round, record.phase):
            self._current = (record.round, record.phase)
            self._invitations = Counter()
            self._payers = set()
        self._invitations.update(record.clients)
        self.doubtful.update(record.clients)
        if record.phase is Phase.WRITE:
            for client in set(record.clients) - self._payers:
                self._missed[client].add(record.round)

    def _count_answers(self, record: Charge) -> None:
        for client in record.clients:
            self._spent[client] = self._spent.get(client, 0) + record.cost
        self.doubtful.difference_update(record.clients)
        if self._current is None:
            # A journal of format 2 has charges without invitations.
            self._earlier_charges.update(record.clients)
            return
        round, phase = self._current
        self._payers.update(record.clients)
        for client in record.clients:
            if phase is Phase.SELECT:
                self.most_votes = max(self.most_votes, self._possible_votes(client))
            else:
                self._missed[client].discard(round)

    def _possible_votes(self, client: str) -> int:
        """A vote may have been paid for and then lost: on its way, or with an earlier journal."""
        votes = self._invitations[client] + self._earlier_charges[client]
        return votes + 1 if self._count_was_lost else votes
