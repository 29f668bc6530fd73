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
from tests.rig import Rig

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
