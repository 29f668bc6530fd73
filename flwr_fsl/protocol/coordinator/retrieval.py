"""The steps between dealing and answering in which clients retrieve their own rows."""

from collections.abc import Sequence

from flwr_fsl.protocol.coordinator.attempt import Attempt
from flwr_fsl.protocol.coordinator.outcomes import Outcomes, first_problem, succeeded, unheard
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.coordinator.scheduler import Flow
from flwr_fsl.protocol.messages import Fetch, Outcome, Query, Step, Task, database_address
from flwr_fsl.protocol.transfers.tables import all_dealers


def check_readers(attempt: Attempt, dealt: Outcomes) -> None:
    """Go on only if every reader has sent all dealers the same.

    A client must never fail over a row that a liar has spoilt, since that would show whose row it
    is. It can correct all A liars only if no honest reader is missing.
    """
    assert attempt.plan.reading
    dealers, done = tuple(map(database_address, all_dealers(attempt.plan))), succeeded(dealt)
    failed = {
        reader
        for reader in attempt.plan.reading.readers
        if [
            e.receivers
            for e in done.get(database_address(reader), Outcome()).outbox
            if e.step is Step.CIPHER
        ]
        != [dealers]
    }
    if failed:
        attempt.roster.suspicion.update(failed - attempt.roster.down.keys())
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
    order, dealers = Fetch(plan, tuple(asking)), sorted(attempt.dealers)
    fetched = yield {
        address: Task(
            tag, order, mail.to(address, Step.CIPHER) + mail.to(address, Step.QUERY, of=asking)
        )
        for address in map(database_address, dealers)
    }
    mail.drop(Step.QUERY)
    assert plan.reading
    for dealer in dealers:
        silent = fetched.get(database_address(dealer), Outcome()).silent
        # One of the two lies, and a liar that keeps at it is in every such pair.
        for reader in (r for r in plan.reading.readers if database_address(r) in silent):
            attempt.roster.suspicion.update([dealer, reader])
    attempt.leave_out(unheard(fetched, attempt.parameters.A, list(asking)))
    attempt.accept(fetched, attempt.dealers)
    return queries
