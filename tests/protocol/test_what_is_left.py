"""What the threat model says that a dishonest coordinator can still do."""

import numpy as np
import pytest

from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import unpack_rows
from flwr_fsl.protocol.coordinator.attempt import Attempt, Terms
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum
from flwr_fsl.protocol.coordinator.retries import TooFewClientsError
from flwr_fsl.protocol.coordinator.retry_state import RetryState
from flwr_fsl.protocol.messages import Phase, WeightTotals
from tests.protocol.test_privacy import ROWS, Private
from tests.rig import WIDTH, Rig

pytestmark = pytest.mark.usefixtures("no_pauses")


@pytest.fixture(autouse=True)
def no_rule_on_repeated_sums(monkeypatch):
    """Only an honest coordinator keeps that rule."""
    monkeypatch.setattr(Attempt, "_make_exposure", lambda self: None)


def masked_sum(coordinator, terms, clients):
    scheduler = coordinator.scheduler
    return scheduler.run(MaskedSum(scheduler, terms, RetryState(list(clients))).run())


def test_two_unions_show_one_clients_rows_and_example_count():
    rig = Rig(clients=4)
    rig.workers["client-2"].examples = 17
    others = [name for name in rig.names if name != "client-2"]
    with_it = masked_sum(rig.coordinator, Terms(1, Phase.UNION), rig.names)
    without = masked_sum(rig.coordinator, Terms(1, Phase.UNION), others)

    rows_with_it = unpack_rows(with_it.opened.rows, rig.setup)
    rows_without = unpack_rows(without.opened.rows, rig.setup)
    assert set(rows_with_it) - set(rows_without) == {2}
    assert tally.examples_in(with_it.tally) - tally.examples_in(without.tally) == 17


def test_a_false_union_shows_who_needs_a_missing_row():
    rig = Rig(clients=4)
    masked_sum(rig.coordinator, Terms(1, Phase.UNION), rig.names)
    terms = Terms(1, Phase.WRITE, rows=np.uint32([0, 1, 3]), weights=WeightTotals(examples=4))
    written = masked_sum(rig.coordinator, terms, rig.names)
    assert set(rig.names) - set(written.clients) == {"client-2"}


def absent_from(rig, terms):
    return set(rig.names) - set(masked_sum(rig.coordinator, terms, rig.names).clients)


def test_a_false_total_shows_a_clients_example_count():
    rig = Rig(clients=4)
    rig.workers["client-2"].examples = 17
    masked_sum(rig.coordinator, Terms(1, Phase.UNION), rig.names)

    def absent_with(total):
        weights = WeightTotals(examples=total)
        return absent_from(rig, Terms(1, Phase.WRITE, np.uint32([0, 1, 2, 3]), weights=weights))

    assert absent_with(total=16) == {"client-2"}
    assert absent_with(total=17) == set()


def test_a_false_max_rows_shows_how_many_rows_a_client_has():
    rig = Rig(clients=4)
    rig.workers["client-2"].script = {1: (np.uint32([0, 2, 3, 5]), np.zeros((4, WIDTH)))}
    assert absent_from(rig, Terms(1, Phase.UNION, bounds=(3,))) == {"client-2"}
    assert absent_from(rig, Terms(1, Phase.UNION, bounds=(4,))) == set()


def test_false_rounds_tell_a_clients_own_rows_from_its_negatives():
    rig = Rig(clients=4)
    own_row = 2
    negative_by_round = {7: 4, 19: 5}
    rig.workers["client-2"].script = {
        round: (np.uint32([own_row, negative]), np.zeros((2, WIDTH)))
        for round, negative in negative_by_round.items()
    }
    others = [name for name in rig.names if name != "client-2"]

    def union_of(clients, round):
        found = masked_sum(rig.coordinator, Terms(round, Phase.UNION), clients)
        return set(unpack_rows(found.opened.rows, rig.setup))

    first, second = (
        union_of(rig.names, round) - union_of(others, round) for round in negative_by_round
    )
    assert first & second == {own_row}
    assert first ^ second == set(negative_by_round.values())


def test_with_privacy_a_false_union_shows_nothing_but_can_use_up_the_budget():
    run = Private(rounds=2).start()
    without_row_two = np.delete(np.arange(ROWS, dtype=np.uint32), 2)
    terms = Terms(1, Phase.WRITE, rows=without_row_two, noise=run.sandbox.noise)
    for _ in range(3):
        written = masked_sum(run.coordinator, terms, run.names)
        assert sorted(written.clients) == run.names
        assert not written.tally.any()
    with pytest.raises(TooFewClientsError, match="budget"):
        masked_sum(run.coordinator, terms, run.names)
