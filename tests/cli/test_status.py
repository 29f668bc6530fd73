"""`flwr-fsl status --superlink`, over a Grid whose nodes answer as each test says."""

import pytest
from flwr.app import Array, ArrayRecord, Error, Message, RecordDict
from flwr.common.constant import ErrorCode

from flwr_fsl import RunStoppedError
from flwr_fsl.cli import node_status as status
from flwr_fsl.experiment.config import configuration
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import Greeting
from flwr_fsl.protocol.messages import Commit, Status
from tests.apps import TappedGrid

SILENT, OFFLINE = object(), Error(ErrorCode.NODE_UNAVAILABLE, "gone")
REFUSING = Error(ErrorCode.INVALID_FAB, "The FAB could not be verified.")
GARBAGE = RecordDict({calls.RECORD: ArrayRecord({"0": Array("uint8", (2,), "bytes", b"\x03\xc1")})})


@pytest.fixture
def survey(tmp_path, monkeypatch):
    """Returns each database's health and all the text. A node not in `answers` is current."""
    monkeypatch.setattr(status, "_REPLY_SECONDS", 0.05)

    def run(answers, *overrides):
        parameters = configuration.load(list(overrides)).parameters
        for index in range(parameters.N + 1):
            keys.generate(tmp_path / f"{index}.key")
        *pinned, owner = (keys.load_public(f"{tmp_path}/{i}.pub") for i in range(parameters.N + 1))

        def node(message, context):
            index = context.node_config["partition-id"]
            hello = Greeting("database", None, index, pinned[index], Status(Commit(3, "a")))
            answer = answers.get(index, calls.pack(hello))
            return Message(RecordDict() if answer is SILENT else answer, reply_to=message)

        grid, lines = TappedGrid(node, parameters.N), []
        grid.withhold = lambda r: answers.get(grid.partition_of(r.metadata.src_node_id)) is SILENT
        try:
            status._survey(grid, Federation(owner, tuple(pinned), parameters), lines.append)
        except RunStoppedError as error:
            lines.append(f"Error: {error}")
        return [line.split()[1] for line in lines[1 : parameters.N + 1]], "\n".join(lines)

    return run


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (REFUSING, "--trusted-entities"),
        (Error(2, "Traceback\n\x1b[2J" + "x" * 9000 + "\nNo module"), "xx No module"),
        (Error(2), "Error 2."),
        (GARBAGE, "malformed"),
        (RecordDict(), "empty"),
        (SILENT, "No readable reply"),
    ],
)
def test_a_connected_node_that_gives_no_greeting_is_no_lost_database(survey, answer, reason):
    states, text = survey({1: answer})
    assert states == ["current", "unknown", "current", "current"]
    (listed,) = [line for line in text.splitlines() if line.startswith("Node ")]
    assert reason in listed and listed.isprintable() and len(listed) < 400
    assert "At least 0 more may be lost" in text


@pytest.mark.parametrize("answer", [OFFLINE, calls.pack(Greeting("client-0"))])
def test_a_database_that_no_connected_node_can_be_is_missing(survey, answer):
    states, text = survey({1: answer, 2: answer})
    assert states == ["current", "missing", "missing", "current"]
    assert "Node " not in text and "Bring the others back" in text


def test_refusals_do_not_say_that_the_model_is_lost(survey):
    states, text = survey(dict.fromkeys(range(4), REFUSING))
    assert states == ["unknown"] * 4 and text.count("\nNode ") == 4
    assert "Error: Cannot tell" in text and "Bring the others back" not in text


def test_a_write_that_too_few_could_confirm_is_not_called_stale(survey):
    states, text = survey(dict.fromkeys(range(1, 20), REFUSING), "protocol.A=1")
    assert set(states) == {"unknown"} and "round 3, which too few others confirm" in text
