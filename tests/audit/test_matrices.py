"""The audit of the matrix write, and flawed writes that must fail it."""

import pytest

from flwr_fsl.audit import histories, matrices
from flwr_fsl.protocol.messages import EnvelopeKind
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.transfers import matrix_write
from flwr_fsl.protocol.vectors import VectorFormat
from tests.audit.test_audit import failures

SMALL = Parameters.resolve(N=4, D=2)


@pytest.fixture
def no_repeats(monkeypatch):
    monkeypatch.setattr(histories, "MATRIX_REPEATS", ())


def test_one_database_and_the_routers_learn_only_the_sum(no_repeats):
    assert failures(matrices.findings(SMALL)) == []


def test_a_repeated_matrix_write_singles_nobody_out():
    found = matrices.findings(SMALL)
    assert sum("of fewer than" in finding.what for finding in found) == 2
    assert failures(found) == []


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, True),
        ({"A": 1, "N": 12}, True),
        ({"A": 1}, False),
        ({"J": 2}, False),
        ({"randomness": "full"}, False),
    ],
    ids=str,
)
def test_it_is_audited_wherever_a_run_could_take_it(given, expected):
    assert matrices.applies(Parameters.resolve(**given)) == expected


def test_without_the_writers_masks_a_database_and_the_router_learn_more(no_repeats, monkeypatch):
    class NoMasks(VectorFormat):
        def expand(self, token):
            return self.zeros()

    monkeypatch.setattr(matrix_write, "VectorFormat", NoMasks)
    assert "any one database and all routers" in failures(matrices.findings(SMALL))


def test_a_writer_that_gets_both_subsets_learns_the_rows(no_repeats, monkeypatch):
    send = TaskContext.send_to_databases

    def to_all(context, kind, databases, body):
        is_enumerated = context.tag.session == "audit" and kind is EnvelopeKind.SUBSETS
        send(context, kind, range(SMALL.N) if is_enumerated else databases, body)

    monkeypatch.setattr(TaskContext, "send_to_databases", to_all)
    assert failures(matrices.findings(SMALL)) == ["any one database"]
