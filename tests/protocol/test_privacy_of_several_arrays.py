"""Every array gets its noise, and a client pays for the worst hidden one and for its vote."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from flwr_fsl.protocol.messages import Answer, Noise, Phase, ProblemKind
from flwr_fsl.protocol.parameters import Privacy
from flwr_fsl.protocol.privacy import mechanism
from flwr_fsl.protocol.privacy.accounting import Budget, limit_of
from flwr_fsl.protocol.privacy.calibration import selection_noise
from tests.protocol.two_tables import ARRAYS, NOISE, NORMS, OWN_ROWS, TwoTables

PRIVACY = Privacy(8)
TRANSFERS = {"union": (), "own_rows": OWN_ROWS}
VOTE_MULTIPLIER = 2
MOST_VOTES = 30


def after_one_round(**options):
    run = TwoTables(privacy=PRIVACY, **options)
    run.select()
    run.train()
    return run


def noise_over_promised(**options):
    """For each array, after a round of zero increments. There are two dealers."""
    arrays = after_one_round(**options).arrays()
    promised = [sigma * math.sqrt(2) for sigma in NOISE.sigmas]
    return [array.std() / scale for array, scale in zip(arrays, promised, strict=True)]


@pytest.mark.parametrize("A", [0, 1])
@pytest.mark.parametrize("transfer", TRANSFERS)
def test_every_array_gets_the_noise_of_its_own_precision(transfer, A):
    ratios = noise_over_promised(bounds=TRANSFERS[transfer], A=A)
    assert ratios == pytest.approx([1, 1, 1, 1], abs=0.15)


def test_an_array_whose_noise_is_left_out_shows(monkeypatch):
    draw = mechanism.discrete_gaussian

    def none_for_the_third(source, sigma, count):
        if sigma == NOISE.sigmas[2]:
            return np.zeros(count, np.int64)
        return draw(source, sigma, count)

    monkeypatch.setattr(mechanism, "discrete_gaussian", none_for_the_third)
    assert noise_over_promised() == pytest.approx([1, 1, 0, 1], abs=0.15)


def answer_again(run, phase, attempt, **changes):
    """Ask the first client for its answer once more, as a new attempt with an altered plan."""
    client, request, _ = run.done(Answer, phase)[0]
    (task,) = request.tasks
    order = replace(task.order, plan=replace(task.order.plan, **changes))
    task = replace(task, tag=replace(task.tag, attempt=attempt), order=order)
    return run.sandbox.deliver(client, replace(request, tasks=(task,))).outcomes[0]


@pytest.mark.parametrize("transfer", TRANSFERS)
@pytest.mark.parametrize("exposed", range(len(ARRAYS)))
def test_an_answer_costs_what_its_worst_hidden_array_does(exposed, transfer):
    run = after_one_round(bounds=TRANSFERS[transfer])
    sigmas = list(NOISE.sigmas)
    sigmas[exposed] = NORMS[exposed] // 4
    refused = answer_again(run, Phase.WRITE, attempt=1000, noise=Noise(NORMS, tuple(sigmas)))
    assert not refused.outbox
    assert refused.problem.kind is ProblemKind.SPENT
    # The control: the same request is answered if that array has its noise.
    assert answer_again(run, Phase.WRITE, attempt=1001, noise=NOISE).outbox


def votes_of_one_client():
    """How often a client votes for a coordinator that keeps asking."""
    run = TwoTables(privacy=PRIVACY)
    run.select(selection_noise(run.setup, 2, VOTE_MULTIPLIER))
    votes = 1
    while votes < MOST_VOTES and answer_again(run, Phase.SELECT, attempt=1000 + votes).outbox:
        votes += 1
    return votes


def test_a_client_pays_for_every_vote():
    cost = 1 / (2 * VOTE_MULTIPLIER**2)
    assert 1 < votes_of_one_client() == limit_of(PRIVACY) // cost < MOST_VOTES


def test_a_client_that_did_not_pay_would_go_on_voting(monkeypatch):
    monkeypatch.setattr(Budget, "charge", lambda *_, **__: None)
    assert votes_of_one_client() == MOST_VOTES
