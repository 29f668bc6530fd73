"""The steps between dealing and answering in which clients retrieve their own rows."""

from collections import Counter
from collections.abc import Sequence

from flwr_fsl.protocol.coordinator.attempt import Attempt
from flwr_fsl.protocol.coordinator.outcomes import Outcomes, first_problem, succeeded, unheard
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.coordinator.scheduler import Flow
from flwr_fsl.protocol.messages import EnvelopeKind, Fetch, Outcome, Query, Task, database_address
from flwr_fsl.protocol.transfers.tables import all_dealers


def check_readers(attempt: Attempt, dealt: Outcomes) -> None:
    """Go on only if every reader has sent all dealers the same, and all clients its key.

    A client must never fail over a row that a liar has spoilt, since that would show whose row it
    is. It can correct all A liars only if no honest reader is missing.
    """
    assert attempt.plan.reading
    dealers, done = tuple(map(database_address, all_dealers(attempt.plan))), succeeded(dealt)

    def audiences(reader: int, step: EnvelopeKind) -> list[tuple[str, ...]]:
        outbox = done.get(database_address(reader), Outcome()).outbox
        return [envelope.receivers for envelope in outbox if envelope.kind is step]

    readers = attempt.plan.reading.readers
    # No honest reader does this. So it is one of the A, and clients can correct its whole part.
    if attempt.parameters.A:
        attempt.two_faced = [r for r in readers if len(audiences(r, EnvelopeKind.CIPHER)) > 1]
        attempt.roster.name_liars(attempt.two_faced)
        readers = tuple(reader for reader in readers if reader not in attempt.two_faced)
    keyless = {r: set(attempt.clients).difference(*audiences(r, EnvelopeKind.KEY)) for r in readers}
    # A client that more than A readers leave out cannot read at all, whatever its rows.
    counts = Counter(client for clients in keyless.values() for client in clients)
    failed = {
        reader
        for reader in readers
        if audiences(reader, EnvelopeKind.CIPHER) != [dealers]
        or any(counts[client] <= attempt.parameters.A for client in keyless[reader])
    }
    if failed:
        attempt.roster.suspect(failed)
        raise RetryError(
            f"databases {sorted(failed)} did not serve their rows ({first_problem(dealt)})"
        )


def retrieve(attempt: Attempt, clients: Sequence[str]) -> Flow[Outcomes]:
    """Returns what came of each client's query."""
    tag, plan, mail = attempt.tag, attempt.plan, attempt.mail
    queries = yield dict.fromkeys(clients, Task(tag, Query(plan)))
    if not (asking := succeeded(queries)):
        return queries
    mail.collect(asking)
    order, dealers = Fetch(plan, tuple(asking), tuple(attempt.two_faced)), sorted(attempt.dealers)
    fetched = yield {
        address: Task(
            tag,
            order,
            mail.to(address, EnvelopeKind.CIPHER) + mail.to(address, EnvelopeKind.QUERY, of=asking),
        )
        for address in map(database_address, dealers)
    }
    mail.drop(EnvelopeKind.QUERY)
    assert plan.reading
    silent = {party for outcome in fetched.values() for party in outcome.silent}
    attempt.accused = {r for r in plan.reading.readers if database_address(r) in silent}
    attempt.leave_out(unheard(fetched, attempt.parameters.A, list(asking)))
    attempt.accept(fetched, attempt.dealers)
    return queries
