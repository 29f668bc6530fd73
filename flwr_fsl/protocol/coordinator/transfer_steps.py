"""What each kind of transfer adds to the five steps of a masked sum, on the coordinator's side.

`protocol/transfers` has what the parties compute. `steps_of` is the one place that chooses.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias

from flwr_fsl.protocol.coordinator.mail import EarlyQueries, Mail
from flwr_fsl.protocol.coordinator.outcomes import (
    UNUSABLE,
    Flow,
    Outcomes,
    first_problem,
    succeeded,
)
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.messages import (
    Blob,
    Bounds,
    EnvelopeKind,
    Fetch,
    Outcome,
    Phase,
    Plan,
    Query,
    Setup,
    Task,
    WeightTotals,
    database_address,
)
from flwr_fsl.protocol.transfers import early_query, writes
from flwr_fsl.protocol.transfers.kinds import retrieval_of
from flwr_fsl.protocol.transfers.row_products import without_products
from flwr_fsl.protocol.transfers.tables import Due, all_dealers

if TYPE_CHECKING:
    from flwr_fsl.protocol.coordinator.attempt import Attempt

Kinds: TypeAlias = tuple[EnvelopeKind, ...]
Teams: TypeAlias = tuple[tuple[int, ...], ...]
# It is given the databases' outcomes of a step, and the clients whose envelopes they were sent.
# It ends the attempt, or else returns the clients to go on without.
Blame: TypeAlias = Callable[[Outcomes, Sequence[str]], set[str]]

# The coordinator holds all of a round's early queries, from its union until its write.
MOST_EARLY_QUERY_BYTES = 2**29


class TransferSteps(Protocol):
    """One attempt has one of these. Its methods stand in the order in which they are called."""

    one_group: bool  # whether all clients form a single group, with a single router
    for_reading: Kinds  # the envelopes from which a client reads its rows
    for_closing: Kinds  # what clients write to the closers, beside their masked answers
    accused: set[int]  # the readers from which a dealer says that it got nothing usable

    def totals_for_plan(self, totals: WeightTotals) -> WeightTotals:
        """What the plan, which every client gets whole, has of the totals."""

    def takes_early_queries(self, attempt: "Attempt", plan: Plan) -> bool:
        """Whether this union is to bring the clients' queries, or this sum to use them up."""

    def writers_for(self, attempt: "Attempt", plan: Plan) -> Teams:
        """The writers that complete this plan of a write, if it is to have any."""

    def check_plan(self, attempt: "Attempt") -> None:
        """Before the deal: raise `RetryError` if the plan's readers are not enough."""

    def check_readers(self, attempt: "Attempt", dealt: Outcomes) -> None:
        """After the deal: raise `RetryError` if what the readers sent is not enough."""

    def prepared_bytes(self, attempt: "Attempt") -> int:
        """How much `prepare` puts into the mail for each client."""

    def prepare(self, attempt: "Attempt", clients: Sequence[str], blame: Blame) -> Flow[Outcomes]:
        """Get these clients' rows into the mail. Those that succeed can be asked to answer."""

    def due_with_a_write(self, plan: Plan) -> Due:
        """The envelopes of the kinds `for_closing` that each client must send."""

    def tidy_up(self, attempt: "Attempt") -> None:
        """After each piece of answers: drop the mail that has served its purpose."""


def steps_of(bounds: Bounds) -> TransferSteps:
    return OwnRowsSteps() if bounds else WholeUnionSteps()


def queries_come_early(setup: Setup, bounds: Bounds, clients: int) -> bool:
    """Whether a union of so many clients is to bring their queries for own rows."""
    held_bytes = clients * early_query.query_bytes(setup, bounds)
    return early_query.pays(setup, bounds) and held_bytes <= MOST_EARLY_QUERY_BYTES


class WholeUnionSteps:
    """The paper's transfer adds no step: readers send the whole union along with the deal."""

    one_group = False
    for_reading: Kinds = (EnvelopeKind.READ,)
    for_closing: Kinds = ()

    def __init__(self) -> None:
        self.accused: set[int] = set()

    def totals_for_plan(self, totals: WeightTotals) -> WeightTotals:
        return totals

    def takes_early_queries(self, attempt: "Attempt", plan: Plan) -> bool:
        return False

    def writers_for(self, attempt: "Attempt", plan: Plan) -> Teams:
        return ()

    def check_plan(self, attempt: "Attempt") -> None:
        """Any reading that the roster makes will do."""

    def check_readers(self, attempt: "Attempt", dealt: Outcomes) -> None:
        """Every client decodes the whole union, and so finds out for itself."""

    def prepared_bytes(self, attempt: "Attempt") -> int:
        return 0

    def prepare(self, attempt: "Attempt", clients: Sequence[str], blame: Blame) -> Flow[Outcomes]:
        yield from ()
        return dict.fromkeys(clients, Outcome())

    def due_with_a_write(self, plan: Plan) -> Due:
        return []

    def tidy_up(self, attempt: "Attempt") -> None:
        """The first router still needs what the readers sent."""


class OwnRowsSteps:
    """Between the deal and the answers, the dealers fetch the rows that clients have queried."""

    # Most of a router's traffic is then the union, and a single router has it only once.
    one_group = True
    for_reading: Kinds = (EnvelopeKind.KEY, EnvelopeKind.FETCHED)
    for_closing: Kinds = (
        EnvelopeKind.POINTS,
        EnvelopeKind.ROOT,
        EnvelopeKind.SEEDS,
        EnvelopeKind.SUBSETS,
        EnvelopeKind.PARTS,
    )

    def __init__(self) -> None:
        self.accused: set[int] = set()
        self._two_faced: list[int] = []  # readers that gave the dealers different ciphertexts
        self._ciphertexts = Mail()  # as the readers sent them with the deal
        self._products: Blob | None = None
        self._queries = Mail()

    def totals_for_plan(self, totals: WeightTotals) -> WeightTotals:
        self._products = totals.products
        return without_products(totals)

    def takes_early_queries(self, attempt: "Attempt", plan: Plan) -> bool:
        if attempt.tag.phase is Phase.UNION:
            return queries_come_early(attempt.roster.setup, plan.bounds, len(attempt.clients))
        early = attempt.retries.early_queries
        attempt.retries.early_queries = None
        if early is None or early.dealers != plan.dealers or plan.weights.void:
            return False
        self._queries = early.mail
        return True

    def writers_for(self, attempt: "Attempt", plan: Plan) -> Teams:
        """The dealers and two more teams, if there are so many and matrices are the cheaper write.

        Point functions can do without those teams, so no database gets two chances to fail there.
        """
        passed_over = attempt.retries.failed_databases.union(all_dealers(plan))
        passed_over |= attempt.roster.wasted_answers
        spare = [database for database in plan.databases if database not in passed_over]
        # Those that follow the dealers come first, so that the work goes round with theirs.
        first_dealer = plan.dealers[0][0]
        spare.sort(key=lambda database: (database - first_dealer) % attempt.parameters.N)
        size = attempt.parameters.team_size
        if len(spare) < 2 * size or not writes.matrices_are_cheaper(attempt.roster.setup, plan):
            return ()
        return (*plan.dealers, tuple(spare[:size]), tuple(spare[size : 2 * size]))

    def check_plan(self, attempt: "Attempt") -> None:
        reading = attempt.plan.reading
        if reading and reading.gaps:
            needed = attempt.parameters.readers
            raise RetryError(f"own rows need {needed} up-to-date databases", wait=True)

    def check_readers(self, attempt: "Attempt", dealt: Outcomes) -> None:
        """Go on only if every reader has sent all dealers the same, and all clients its key.

        A client must never fail over a row that a liar has spoilt, since that would show whose
        row it is. It can correct all A liars only if no honest reader is missing.
        """
        if attempt.plan.reading is None:
            return
        liars = attempt.parameters.A
        readers = list(attempt.plan.reading.readers)
        ciphertexts = {r: _audiences(dealt, r, EnvelopeKind.CIPHER) for r in readers}
        if liars > 0:
            # No honest reader sends two ciphertexts. One that does is among the A liars, so
            # clients can correct the whole of its part.
            self._two_faced = [reader for reader in readers if len(ciphertexts[reader]) > 1]
            attempt.roster.name_liars(self._two_faced)
            readers = [reader for reader in readers if reader not in self._two_faced]

        keyless: dict[int, set[str]] = {}  # by reader: the clients that did not get its key
        keys_missed = Counter[str]()
        for reader in readers:
            audiences = _audiences(dealt, reader, EnvelopeKind.KEY)
            keyless[reader] = set(attempt.clients).difference(*audiences)
            keys_missed.update(keyless[reader])

        dealers = tuple(map(database_address, all_dealers(attempt.plan)))
        failed = set()
        for reader in readers:
            # A client that misses more than A keys cannot read at all, whatever its rows are.
            # Its failure shows nothing, and so is no reason to stop.
            endangers = any(keys_missed[client] <= liars for client in keyless[reader])
            if endangers or ciphertexts[reader] != [dealers]:
                failed.add(reader)
        if failed:
            attempt.roster.suspect(failed)
            raise RetryError(
                f"databases {sorted(failed)} did not serve their rows ({first_problem(dealt)})"
            )
        # In the mail, a liar could replace these with any later reply, before the next piece's
        # fetch. With another for each dealer, it would set a team's honest members at odds.
        attempt.mail.move(EnvelopeKind.CIPHER, self._ciphertexts)

    def prepared_bytes(self, attempt: "Attempt") -> int:
        return retrieval_of(attempt.roster.setup, attempt.plan).fetched_bytes

    def prepare(self, attempt: "Attempt", clients: Sequence[str], blame: Blame) -> Flow[Outcomes]:
        if attempt.plan.early_queries:
            queries = dict.fromkeys(clients, Outcome())
        else:
            queries = yield dict.fromkeys(clients, Task(attempt.tag, Query(attempt.plan)))
            self._queries = Mail()
            self._queries.collect(succeeded(queries))
        while asking := list(succeeded(queries)):
            fetched = yield from self._fetch(attempt, asking)
            # One unusable query makes a dealer refuse them all.
            unusable = blame(fetched, asking)
            if not unusable:
                attempt.accept(fetched, needed=attempt.dealing_databases)
                break
            queries.update(dict.fromkeys(unusable, UNUSABLE))
        return queries

    def due_with_a_write(self, plan: Plan) -> Due:
        return writes.write_of(plan).due(plan)

    def tidy_up(self, attempt: "Attempt") -> None:
        attempt.mail.drop(EnvelopeKind.FETCHED)
        if attempt.tag.phase is Phase.UNION and attempt.plan.early_queries:
            attempt.mail.move(EnvelopeKind.QUERY, self._queries)
            attempt.retries.early_queries = EarlyQueries(attempt.plan.dealers, self._queries)

    def _fetch(self, attempt: "Attempt", clients: list[str]) -> Flow[Outcomes]:
        """Have the dealers answer these clients' queries from the readers' ciphertexts."""
        assert attempt.plan.reading
        order = Fetch(
            attempt.plan, tuple(clients), liars=tuple(self._two_faced), products=self._products
        )
        tasks = {}
        for dealer in map(database_address, sorted(attempt.dealing_databases)):
            ciphertexts = self._ciphertexts.to(dealer, EnvelopeKind.CIPHER)
            queries = self._queries.to(dealer, EnvelopeKind.QUERY, of=clients)
            tasks[dealer] = Task(attempt.tag, order, ciphertexts + queries)
        fetched = yield tasks

        silent = set[str]()
        for outcome in fetched.values():
            silent.update(outcome.silent)
        readers = attempt.plan.reading.readers
        self.accused = {reader for reader in readers if database_address(reader) in silent}
        return fetched


def _audiences(dealt: Outcomes, reader: int, kind: EnvelopeKind) -> list[tuple[str, ...]]:
    """The receivers of each envelope of this kind that a reader sent with the deal."""
    outcome = dealt.get(database_address(reader))
    if outcome is None or outcome.problem:
        return []
    return [envelope.receivers for envelope in outcome.outbox if envelope.kind is kind]
