"""A round's retries and the coordinator's memory stay bounded, however many clients it has."""

import pytest

from flwr_fsl.protocol.coordinator import answers, transfer_steps
from flwr_fsl.protocol.coordinator.retry_state import MOST_FAILURES
from flwr_fsl.protocol.messages import Answer, EnvelopeKind, Query
from flwr_fsl.protocol.transfers import early_query
from tests.protocol.test_own_rows import OWN
from tests.protocol.test_stalling import emptied, spoil
from tests.rig import Rig

PIECE = 3


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (EnvelopeKind.ANSWER, {}),
        (EnvelopeKind.ANSWER, {"A": 1}),
        (EnvelopeKind.QUERY, OWN),
        (EnvelopeKind.POINTS, OWN),
    ],
    ids=str,
)
def test_unusable_clients_in_many_pieces_cost_two_attempts_at_most(kind, options, monkeypatch):
    monkeypatch.setattr(answers, "PIECE_BYTES", 1)
    monkeypatch.setattr(answers, "_FEWEST_IN_A_PIECE", PIECE)
    # They are so far apart that no two ever share a piece, even once others are left out.
    spacing = PIECE + 1
    rig = Rig(clients=spacing * (MOST_FAILURES + 1), **options)
    unusable = rig.names[::spacing]
    spoilt = spoil(kind, emptied)

    def spoil_theirs(party, request, reply):
        return spoilt(request.tasks[0], reply) if party in unusable else reply

    rig.after = spoil_theirs
    usable = [name for name in rig.names if name not in unusable]
    assert set(rig.train().clients) == set(usable)
    assert 1 <= rig.events.retries <= 2
    assert all(rig.workers[name].trained == [1] for name in usable)

    plain = Rig(clients=len(rig.names), **options)
    if kind is EnvelopeKind.ANSWER:
        plain.names = usable
    else:
        # These clients have answered the union, so their examples are among the weights.
        plain.lose(unusable, order=Answer)
    plain.train()
    assert (rig.sandbox.model(rig.coordinator) == plain.sandbox.model(plain.coordinator)).all()


@pytest.mark.parametrize(("clients", "asked_again"), [(6, 0), (7, 7)])
def test_queries_are_late_where_all_of_a_rounds_would_fill_the_coordinator(
    clients, asked_again, monkeypatch
):
    rig = Rig(clients=clients, **OWN)
    room_for_six = 6 * early_query.query_bytes(rig.setup, rig.sandbox.bounds)
    monkeypatch.setattr(transfer_steps, "MOST_EARLY_QUERY_BYTES", room_for_six)
    rig.train()
    assert len(rig.sent(Query)) == asked_again
    rig.assert_model(1)
