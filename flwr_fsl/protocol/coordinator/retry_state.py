"""All that a round remembers from one try to the next, and the rules that it follows.

An *attempt* is one run through the five steps of a masked sum, with masks of its own. An
evaluation, a selection of rows and a read of the model follow the same rules as a round.

1. A step that fails raises `RetryError`. As a rule, that is a *failure*: the attempt is given up,
   its masks are never used again, and a new attempt begins with the databases that are there.
   After `MOST_FAILURES` failures the run stops, with every committed round intact.
2. The round's finished sums stand, so a write that fails does not repeat the union. A client that
   has trained puts new masks on the increment that it has kept, and does not train again. It is
   sent its rows all the same, in case it has restarted and lost that increment. The queries that
   came with the union serve one attempt at most, and any other asks for fresh ones.
3. An attempt counts as *routed* once its closing has succeeded as a whole. It then *must be
   finished*, because its routers and any one database can form its sum, and a second sum could
   give away the difference. A step that fails after that is only a *setback*: the same attempt
   goes on at that step. Its `MOST_SETBACKS`-th setback is a failure after all, and so is a
   `SpoiltError`. `Exposure` then limits which clients the next attempt may cover.
4. A client whose envelopes the databases cannot use is not invited again in this round. A router
   whose envelopes they cannot use does not route again in this round. A database that has made a
   step fail is given no part in this round that an attempt can do without.
5. A client that lacks mail from the databases gets a new attempt: once, or four times while a
   database is at fault. After that it is left out.
6. A failure for lack of clients is a *shortage*. The round then starts over, with a new sample and
   a new union. But a write that has been routed can take no other clients, so it waits for its
   own. If `Exposure` stands in a round's way, the round is skipped at its fifth shortage.

With differential privacy, each answer is paid for from the client's budget, and no new attempt
is free. So these rules take the place of 5 and 6:

7. An attempt must be finished as soon as one client has paid. If too few have answered, that is
   a setback, after which only the missing ones are asked again. Faulty ones are found before the
   closing, and left out. After a failure, the round's clients are chosen anew, and a database
   that caused it is given no part in this session that an attempt can do without.
8. A *rehearsal* is the same sum with zeros for answers, and is free. One comes after every failure,
   when a database had no part in the session's last sum, and for N rounds after one has failed.
   Only when it has worked is anyone asked to pay, with the same clients and the same databases.
9. A session asks a client for at most `MOST_PAYMENTS` answers to one sum. If the sum cannot do
   without that client, the run stops.
10. Only a shortage that `Exposure` has caused counts towards skipping. An outage skips no round.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from flwr_fsl.protocol.coordinator.mail import EarlyQueries
from flwr_fsl.protocol.coordinator.outcomes import Flow
from flwr_fsl.protocol.coordinator.retries import RetryError, SpoiltError, UnfinishedError

if TYPE_CHECKING:
    from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum, Sum

MOST_FAILURES = 12
MOST_SETBACKS = 6
MOST_PAYMENTS = 2
_SHORTAGES_BEFORE_SKIPPING = 5
_CHANCES = 1
_CHANCES_IF_A_DATABASE_FAILED = 4


@dataclass
class RetryState:
    """The state of one round's tries. The numbers in the comments are those of the rules."""

    invited: list[str] = field(default_factory=list)  # the clients of the next attempt

    attempt: "MaskedSum | None" = None  # the one that is running, or that has had a setback
    failures: int = 0  # (1)
    setbacks: int = 0  # of `attempt` (3)
    shortages: int = 0  # (6, 10)
    early_queries: EarlyQueries | None = None  # until an attempt takes them (2)

    unusable: set[str] = field(default_factory=set)  # (4)
    routers: set[str] = field(default_factory=set)  # all that were asked to route (3)
    unfit_routers: set[str] = field(default_factory=set)  # (4)
    failed_databases: set[int] = field(default_factory=set)  # (4)
    lacked_mail: Counter[str] = field(default_factory=Counter)  # how often, by client (5)
    withheld: bool = False  # whether `Exposure` has kept an answer out of a sum (6)

    rehearsed: bool = False  # whether the next attempt may be a paid one (8)
    unrehearsed: set[int] = field(default_factory=set)  # databases that it does without (8)
    payments: Counter[str] = field(default_factory=Counter)  # that each may have made (9)
    absences: Counter[str] = field(default_factory=Counter)  # these are the last to be invited

    @property
    def unfinished(self) -> bool:
        """Whether there is an attempt that must be finished before another may begin."""
        return self.attempt is not None and self.attempt.must_finish

    def run(self, new_attempt: Callable[[], "MaskedSum"]) -> Flow["Sum"]:
        """Go on with the unfinished attempt if there is one, and otherwise run a new one."""
        if not self.unfinished:
            self.drop_attempt()
        if self.attempt is None:
            self.attempt = new_attempt()
        try:
            result = yield from self.attempt.run()
        except RetryError as error:
            if self._is_setback(error):
                self.setbacks += 1
                raise UnfinishedError(str(error), wait=True) from None
            self.drop_attempt()
            raise
        self.drop_attempt()
        return result

    def drop_attempt(self) -> None:
        """Forget the attempt. That also frees its mail, which is most of a round's memory."""
        self.attempt = None
        self.setbacks = 0

    def count_failure(self) -> None:
        self.failures += 1
        self.rehearsed = False
        self.unrehearsed = set()

    @property
    def has_failed_too_often(self) -> bool:
        return self.failures >= MOST_FAILURES

    @property
    def out_of_patience(self) -> bool:
        """Whether the round has lacked clients so often that it may be skipped."""
        return self.shortages >= _SHORTAGES_BEFORE_SKIPPING

    def start_over(self, clients: list[str]) -> None:
        """Go on with another sample of clients."""
        self.invited = clients
        self.routers = set()
        self.lacked_mail = Counter()

    def keep_only(self, clients: Iterable[str]) -> None:
        kept = set(clients)
        self.invited = [client for client in self.invited if client in kept]

    def leave_out(self, clients: Iterable[str]) -> None:
        self.keep_only(set(self.invited).difference(clients))

    def grant_another_chance(self, clients: Iterable[str], *, database_failed: bool) -> bool:
        """Note that these clients lacked mail. Returns whether any is owed a new attempt."""
        chances = _CHANCES_IF_A_DATABASE_FAILED if database_failed else _CHANCES
        owed = False
        for client in clients:
            self.lacked_mail[client] += 1
            if self.lacked_mail[client] <= chances:
                owed = True
        return owed

    def may_pay(self, client: str) -> bool:
        return self.payments[client] < MOST_PAYMENTS

    def _is_setback(self, error: RetryError) -> bool:
        if isinstance(error, SpoiltError):
            return False
        return self.unfinished and self.setbacks + 1 < MOST_SETBACKS
