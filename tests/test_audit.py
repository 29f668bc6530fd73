"""The privacy claims, by rank and by enumeration, and protocols with a flaw that must fail them."""

import itertools
from collections import Counter

import numpy as np
import pytest

from flwr_fsl import RunStoppedError
from flwr_fsl.app.cli import main
from flwr_fsl.audit import leakage, union
from flwr_fsl.audit.sandbox import Sandbox, ScriptedWorker
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.protocol import database, roster, router
from flwr_fsl.protocol.masked_sum import Guests, MaskedSum
from flwr_fsl.protocol.messages import Phase, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.space import Space


def failures(parameters):
    """A cheaper instance than the command's: rows of one symbol."""
    setup = Setup("audit", Parameters.resolve(randomness="full", **parameters), (Segment(2, 1),))
    return [f.who for f in leakage.findings(leakage.Recording(setup)) if not f.holds]


def test_the_command_shows_each_claim_and_control_at_a_1(capsys):
    assert main(["audit", "protocol.A=1"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.endswith(" ok") for line in lines) == 8
    assert sum(line.startswith("control:") for line in lines) == 3


def test_eavesdroppers_learn_exactly_the_stated_leak_and_nothing_else_leaks():
    recording = leakage.Recording.prepare(Parameters.resolve(E=2, D=3, delta="1/2"))
    found = leakage.findings(recording)
    assert all(finding.holds for finding in found)
    # One symbol of each of two rows, and of each of the two later versions of row 0.
    assert [finding.learned for finding in found[:4]] == [0, 2, 4, 0]


def test_the_default_parameters_leak_nothing():
    assert failures({}) == []


def test_only_the_pad_keeps_the_sum_from_the_router_of_a_single_group(monkeypatch):
    monkeypatch.setattr(roster, "group_count", lambda teams, clients: 1)
    assert failures({"N": 3, "D": 2}) == []
    monkeypatch.setattr(database, "_pad", lambda desk, space, clients: space.zeros())
    assert "any one client" in failures({"N": 3, "D": 2})


def test_with_zeros_for_noise_an_eavesdropper_learns_the_model(monkeypatch):
    monkeypatch.setattr(router, "noise_source", lambda setup, random: None)
    assert "any E=1 databases" in failures({"N": 3, "D": 2})


def test_with_one_mask_for_all_clients_a_database_unmasks_them(monkeypatch):
    draw, kept = Space.draw, {}

    def once(space, random):
        if kept.get("key") != (space, random):
            kept.update(key=(space, random), token=draw(space, random))
        return kept["token"]

    monkeypatch.setattr(Space, "draw", once)
    assert "any J=1 databases and all routers" in failures({"N": 3, "D": 2})


def test_the_audit_refuses_to_judge_what_is_not_linear(monkeypatch):
    weigh = FixedPoint.weigh
    monkeypatch.setattr(FixedPoint, "weigh", lambda self, x, w: weigh(self, np.minimum(x, 50), w))
    with pytest.raises(RunStoppedError, match="not linear"):
        failures({"N": 3, "D": 2})


def test_without_multipliers_a_database_sees_the_counts(monkeypatch):
    assert all(finding.holds for finding in union.findings())
    monkeypatch.setattr(
        Space, "multipliers", lambda self, factor, rows: np.ones(len(rows), np.uint8)
    )
    assert not union.findings()[0].holds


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

        board = Sandbox(setup, workers, lambda _: Fixed()).coordinator().board
        seen[
            board.run(
                MaskedSum(board, 1, Phase.UNION, Guests(list(workers))).run()
            ).opened.products.data
        ] += 1
    return seen


def test_the_rows_sums_together_hide_the_counts_which_the_papers_one_multiplier_does_not():
    inputs = [(1, 1), (1, 2), (4, 3)]
    first, *others = (opened_sums(counts, one_multiplier=False) for counts in inputs)
    assert len(first) == 16 and all(other == first for other in others)
    assert opened_sums((1, 1), one_multiplier=True) != opened_sums((1, 2), one_multiplier=True)
