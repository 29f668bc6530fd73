"""The privacy claims, by rank and by enumeration, and protocols with a flaw that must fail them."""

import itertools
from collections import Counter

import numpy as np
import pytest

from flwr_fsl import RunStoppedError
from flwr_fsl.audit import freshness, histories, leakage, union
from flwr_fsl.audit.scenario import play
from flwr_fsl.cli.main import main
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.protocol.coordinator.attempt import Terms
from flwr_fsl.protocol.coordinator.exposure import Exposure
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum
from flwr_fsl.protocol.coordinator.retry_state import RetryState
from flwr_fsl.protocol.coordinator.routers import Routers
from flwr_fsl.protocol.messages import Phase, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.roles import router
from flwr_fsl.protocol.unions.multipliers import Multipliers
from flwr_fsl.protocol.vectors import VectorFormat
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker

# The smallest system, which is also what experiments/mutations.py puts each flaw to.
SMALL = Parameters.resolve(N=3, D=2)


def failures(findings):
    return [finding.who for finding in findings if not finding.holds]


def test_the_command_shows_each_claim_and_control(capsys):
    assert main(["audit"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "randomness=seeded" in lines[0]
    assert sum(line.endswith(" ok") for line in lines) == 24
    assert sum(line.startswith("control:") for line in lines) == 7


@pytest.mark.parametrize("given", [{"E": 2}, {"E": 3}, {"N": 6}, {"E": 2, "A": 1}], ids=str)
def test_the_scenario_leaves_two_clients_that_never_route_however_many_groups_there_are(given):
    setup = leakage.instance(Parameters.resolve(**given))
    observed = play(setup, histories.Eventful, lambda _, count, is_input: np.zeros(count, np.int64))
    assert observed.repairs and len(set(observed.sums[-1]) - observed.routers) >= 2


def test_teams_that_outvote_a_liar_leak_nothing():
    assert failures(leakage.eventful(leakage.instance(Parameters.resolve(A=1, D=2, N=6)))) == []


def test_eavesdroppers_learn_exactly_the_stated_leak_with_full_randomness():
    parameters = Parameters.resolve(E=2, D=3, delta="1/2", randomness="full")
    found = leakage.eventful(leakage.instance(parameters, leakage.telling_width(parameters)))
    assert failures([*found, *union.findings("full")]) == []
    # One symbol of each of two rows, and of each of the two later versions of row 0.
    assert [finding.learned for finding in found[:4]] == [0, 2, 4, 0]


def test_two_eventful_rounds_leak_nothing():
    assert failures(leakage.eventful(leakage.instance(SMALL))) == []


def test_the_router_of_a_single_group_learns_nothing():
    assert leakage.one_group(SMALL).holds


@pytest.mark.parametrize("history", histories.REPEATS)
def test_a_repeated_write_singles_nobody_out(history):
    assert failures(leakage.repeated(SMALL, history)) == []


def test_the_union_hides_who_needs_a_row():
    assert failures(union.findings("seeded")) == []


def test_seeds_and_masks_are_fresh():
    assert failures(freshness.findings(leakage.instance(SMALL))) == []


def test_only_the_pad_keeps_the_sum_from_the_router_of_a_single_group(monkeypatch):
    monkeypatch.setattr(VectorFormat, "merge", lambda self, tokens: next(iter(tokens)))
    monkeypatch.setattr(Routers, "__init__", first_clients_route)
    assert not leakage.one_group(SMALL).holds


def first_clients_route(routers, groups, turn, unfit, start=Routers.__init__):
    start(routers, groups, 0, unfit)


def test_with_zeros_for_noise_an_eavesdropper_learns_the_model(monkeypatch):
    monkeypatch.setattr(router, "noise_source", lambda setup, random: None)
    assert "any E=1 databases" in failures(leakage.eventful(leakage.instance(SMALL)))


def test_a_resume_that_sums_one_client_fewer_gives_that_client_away(monkeypatch):
    monkeypatch.setattr(Exposure, "admit", lambda self, answered, routers: set(answered))
    assert not leakage.repeated(SMALL, histories.Crash)[0].holds


def test_the_audit_refuses_to_judge_what_is_not_linear(monkeypatch):
    weigh = FixedPoint.weigh
    monkeypatch.setattr(
        FixedPoint, "weigh", lambda self, x, *rest: weigh(self, np.minimum(x, 50), *rest)
    )
    with pytest.raises(RunStoppedError, match="not linear"):
        leakage.one_group(SMALL)


def test_without_multipliers_a_database_sees_the_counts(monkeypatch):
    monkeypatch.setattr(
        Multipliers, "_factor_at", lambda self, factor, rows: np.ones(len(rows), np.uint8)
    )
    assert not union.findings("seeded")[0].holds


def opened_sums(counts, one_multiplier):
    """Over all multipliers of the dealer that a database does not know: the two rows' sums."""
    parameters = Parameters.resolve(weighting="per_row", randomness="full")
    setup, seen = Setup("model", parameters, (Segment(2, 1),), prime=5), Counter()
    workers = {
        f"client-{i}": ScriptedWorker(
            {1: (np.flatnonzero(np.array(counts) > i).astype(np.uint32), None)}
        )
        for i in range(4)
    }
    for unknown in itertools.product(range(1, 5), repeat=2):
        factors = iter([(2, 3), unknown])

        class Fixed(SystemSource):
            def symbols(self, field, count, *, nonzero=False, factors=factors):
                if not nonzero:
                    return super().symbols(field, count)
                first, second = next(factors)
                return np.uint8([first, first if one_multiplier else second])

        scheduler = Sandbox(setup, workers, lambda _: Fixed()).coordinator().scheduler
        seen[
            scheduler.run(
                MaskedSum(
                    scheduler, Terms(round=1, phase=Phase.UNION), RetryState(list(workers))
                ).run()
            ).opened.products.data
        ] += 1
    return seen


def test_the_rows_sums_together_hide_the_counts_which_the_papers_one_multiplier_does_not():
    inputs = [(1, 1), (1, 2), (4, 3)]
    first, *others = (opened_sums(counts, one_multiplier=False) for counts in inputs)
    assert len(first) == 16 and all(other == first for other in others)
    assert opened_sums((1, 1), one_multiplier=True) != opened_sums((1, 2), one_multiplier=True)
