"""What a client's saved state may hold, and how its large arrays are kept."""

import enum

import numpy as np
import pytest
from flwr.app import ConfigRecord, MetricRecord, RecordDict

from flwr_fsl import FSL, FSLMod, InputError, LocalGrid
from flwr_fsl.flower.node import state_file
from flwr_fsl.flower.node.private_state import PrivateState
from flwr_fsl.flower.node.state_file import dump_state, load_state, read_state
from tests.apps import arrays_of, client_app, record, reply

FROZEN = np.arange(10_000, dtype=np.float32)


class Stage(str, enum.Enum):  # noqa: UP042, since its `str` is not its value.
    WARM = "warm"


class Level(enum.IntEnum):
    HIGH = 3


@pytest.mark.parametrize(
    "value",
    [
        np.float64(0.5),
        [0.25, np.float64("inf")],
        np.str_("text"),
        [np.bytes_(b"raw")],
        Stage.WARM,
        Level.HIGH,
        True,
        2**64 - 1,
        [1, -(2**200)],
        "a file's name with \udcff",
        [],
    ],
    ids=ascii,
)
def test_any_value_of_a_record_comes_back(value):
    key = np.str_("key")
    state = load_state(dump_state(RecordDict({key: ConfigRecord({key: value})})))
    assert state["key"]["key"] == value and isinstance(value, type(state["key"]["key"]))


def test_a_run_keeps_a_numpy_mean_and_writes_a_frozen_array_once(tmp_path, monkeypatch):
    written = []
    write_whole = state_file.write_whole

    def spy(path, data, mode):
        written.append(len(data))
        write_whole(path, data, mode)

    monkeypatch.setattr(state_file, "write_whole", spy)
    found = []

    def train(message, context):
        arrays = arrays_of(message)
        found.append(context.state.get("best", {}).get("loss"))
        assert np.array_equal(arrays["frozen"], FROZEN)
        context.state["best"] = MetricRecord({"loss": np.mean([0.25, 0.75])})
        return reply(message, arrays)

    for rounds in 2, 3:
        strategy = FSL(private=["frozen"], fraction_evaluate=0, directory=tmp_path, resume=True)
        grid = LocalGrid(client_app(train, FSLMod()), 3)
        strategy.start(grid, record(frozen=FROZEN, shared=np.zeros(2)), rounds)
    assert found == [None] * 3 + [0.5] * 6
    assert sum(size > FROZEN.nbytes for size in written) == 3


def state_of(round):
    return RecordDict({"own": record(frozen=FROZEN, trained=FROZEN + round)})


@pytest.fixture
def saved(tmp_path):
    saved = PrivateState(tmp_path, "model", "first")
    for round in 1, 2, 3:
        saved.save(round, state_of(round))
    return saved


def test_only_the_arrays_of_the_last_two_states_are_kept(saved):
    assert len(list(saved.folder.glob("arrays/*"))) == 3
    assert saved.load(2) == state_of(2) and saved.load(3) == state_of(3)


@pytest.mark.parametrize(
    "damage", [lambda file: file.write_bytes(b"x"), lambda file: file.unlink()]
)
def test_a_damaged_array_is_noticed_and_the_next_save_mends_it(saved, damage):
    for file in saved.folder.glob("arrays/*"):
        damage(file)
    with pytest.raises(InputError, match=r"its array .* Restore"):
        saved.load(3)
    saved.save(4, state_of(4))
    assert saved.load(4) == state_of(4)


@pytest.mark.parametrize("writes", [0, 1])
def test_a_save_that_is_cut_short_leaves_the_earlier_states(saved, writes, monkeypatch):
    allowed = [state_file.write_whole] * writes

    def failing(*arguments):
        if not allowed:
            raise OSError("the disk is full")
        allowed.pop()(*arguments)

    monkeypatch.setattr(state_file, "write_whole", failing)
    with pytest.raises(OSError, match="full"):
        saved.save(4, state_of(4))
    assert saved.newest(4) == 3
    assert saved.load(2) == state_of(2) and saved.load(3) == state_of(3)


def test_states_that_are_set_aside_keep_their_arrays(saved, tmp_path):
    restored = PrivateState(tmp_path, "model", "second")
    restored.resume(committed=0, trained=0)
    restored.save(1, state_of(9))
    (aside,) = saved.folder.glob("set-aside-*")
    assert read_state(aside / "round-3.state") == state_of(3)
