"""A coordinator cannot give a writer a second place, or a client's halves of another attempt."""

import pytest
from msgspec.structs import replace

from flwr_fsl.protocol.binding import Binding
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.messages import Answer, Close, EnvelopeKind, database_address
from tests.federation.test_altered_orders import Federated, unbind
from tests.protocol.writes import prefer
from tests.rig import is_write

HALVES = (EnvelopeKind.SEEDS, EnvelopeKind.SUBSETS, EnvelopeKind.PARTS)


@pytest.fixture
def site(monkeypatch):
    prefer(monkeypatch, "matrices")
    return lambda: Federated(bounds=(3,))


def last_writers_closing(site):
    """The address and the request of the writer that gets all three kinds of envelope."""
    closings = [entry[:2] for entry in site.sandbox.transcript if is_write(entry[1], Close)]
    ((writer,),) = closings[-1][1].tasks[0].order.plan.writers[-1:]
    address = database_address(writer)
    return address, next(request for party, request in reversed(closings) if party == address)


def opened(site, party, request, **changes):
    """The kinds of a matrix write that open, once the request's task is changed in this way."""
    changed = replace(request, tasks=(replace(request.tasks[0], **changes),))
    (task,) = site._channels[party].open_all(changed).tasks
    return {envelope.kind for envelope in task.inbox}.intersection(HALVES)


@pytest.mark.parametrize("bound", [True, False])
@pytest.mark.parametrize("told", ["another place", "point functions"])
def test_a_writer_that_is_told_of_another_write_opens_nothing(told, bound, site, monkeypatch):
    if not bound:
        unbind(monkeypatch)
    site = site()
    party, request = last_writers_closing(site)
    order = request.tasks[0].order
    first, second, third, fourth = order.plan.writers
    writers = (first, second, fourth, third) if told == "another place" else ()
    false = replace(order, plan=replace(order.plan, writers=writers))
    assert opened(site, party, request) == set(HALVES)
    assert opened(site, party, request, order=false) == (set() if bound else set(HALVES))


@pytest.mark.parametrize("bound", [True, False])
def test_halves_do_not_open_in_another_attempt(bound, site, monkeypatch):
    if not bound:
        monkeypatch.setattr(Binding, "of", lambda *_: b"")
    site = site()
    party, request = last_writers_closing(site)
    tag = request.tasks[0].tag
    later = replace(tag, attempt=tag.attempt + 1)
    assert opened(site, party, request, tag=later) == (set() if bound else set(HALVES))


def test_a_writer_cannot_open_the_halves_of_another(site):
    site = site()
    party, request = last_writers_closing(site)
    mail = Mail()
    for client, asked, reply in site.sandbox.transcript:
        if is_write(asked, Answer):
            mail.collect({client: reply.outcomes[0]})
    (first,), *_ = request.tasks[0].order.plan.writers
    assert opened(site, party, request, inbox=mail.to(party, *HALVES)) == set(HALVES)

    theirs = mail.to(database_address(first), *HALVES)
    readdressed = tuple(replace(envelope, receivers=(party,)) for envelope in theirs)
    assert readdressed and opened(site, party, request, inbox=readdressed) == set()


def test_a_client_does_not_answer_an_attempt_again_for_other_places(site):
    site = site()
    client, request = next(e[:2] for e in site.sandbox.transcript if is_write(e[1], Answer))
    (task,) = request.tasks
    first, second, third, fourth = task.order.plan.writers
    plan = replace(task.order.plan, writers=(first, second, fourth, third))
    again = replace(request, tasks=(replace(task, order=replace(task.order, plan=plan)),))
    (outcome,) = site.sandbox.deliver(client, again).outcomes
    assert "already taken part" in outcome.problem.text and not outcome.outbox
