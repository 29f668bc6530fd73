"""In a round that is asked in pieces, every piece is read from the ciphertexts of the deal."""

import numpy as np
import pytest
from msgspec.structs import replace

from experiments.budget.paid_run import PaidRun
from flwr_fsl import RunStoppedError
from flwr_fsl.protocol.coordinator import answers
from flwr_fsl.protocol.coordinator.transfer_steps import OwnRowsSteps
from flwr_fsl.protocol.messages import Blob, EnvelopeKind, Fetch
from tests.protocol.test_stalling import each_outcome, emptied
from tests.rig import Rig, is_write

LIAR = "database-2"


@pytest.fixture(autouse=True)
def in_pieces(monkeypatch):
    monkeypatch.setattr(answers, "PIECE_BYTES", 1)
    monkeypatch.setattr(answers, "_FEWEST_IN_A_PIECE", 2)


def another_for_each(envelope):
    """Each dealer gets other bytes, of the right length."""
    random = np.random.default_rng(0)
    size = len(envelope.body.data)
    return [
        replace(envelope, receivers=(receiver,), body=Blob(random.bytes(size)))
        for receiver in envelope.receivers
    ]


class Replacing:
    """A reader that serves honestly, and as a dealer sends new ciphertexts with each fetch."""

    def __init__(self, change):
        self._change = change
        self._served = []
        self.has_lied = False

    def __call__(self, party, request, reply):
        if party != LIAR:
            return reply
        (outcome,) = reply.outcomes
        self._served += [e for e in outcome.outbox if e.kind is EnvelopeKind.CIPHER]
        if not is_write(request, Fetch):
            return reply
        self.has_lied = True
        return each_outcome(reply, outbox=(*outcome.outbox, *self._change(self._served[-1])))


@pytest.mark.parametrize("change", [another_for_each, emptied])
def test_a_liar_that_replaces_its_ciphertext_between_pieces_changes_nothing(change):
    rig = Rig(A=1, bounds=(2,))
    liar = Replacing(change)
    rig.after = liar
    assert rig.train().clients == rig.names
    rig.assert_model(1)
    assert liar.has_lied and rig.events.retries == 0


@pytest.mark.parametrize("change", [another_for_each, emptied])
def test_with_privacy_it_costs_no_answer(change):
    run = PaidRun(rounds=1, clients=6, bounds=(1,), A=1)
    liar = Replacing(change)
    run.faults.append(lambda party, request, deliver: liar(party, request, deliver(request)))
    run.go()
    assert liar.has_lied and run.trained == 1 and run.model_is_right()
    assert max(map(run.extra, run.names)) == 0


def test_it_would_stop_the_run_if_the_dealers_got_the_newest_ciphertexts(monkeypatch):
    fetch = OwnRowsSteps._fetch

    def with_the_newest(steps, attempt, clients):
        attempt.mail.move(EnvelopeKind.CIPHER, steps._ciphertexts)
        return fetch(steps, attempt, clients)

    monkeypatch.setattr(OwnRowsSteps, "_fetch", with_the_newest)
    rig = Rig(A=1, bounds=(2,))
    rig.after = Replacing(another_for_each)
    with pytest.raises(RunStoppedError, match="disagree"):
        rig.train()
