"""The noisy votes of privacy's selection reach the app beside the selected ids."""

import numpy as np
import pytest

from flwr_fsl import FSL, FSLMod, LocalGrid, Privacy
from tests.apps import arrays_of, client_app, partition, record, reply

ARRAYS = {
    "small": np.zeros((5, 2), np.float32),
    "large": np.zeros((200, 2), np.float32),
    "bias": np.zeros(2, np.float32),
}


def start(seen, rounds, **options):
    """Each of four clients votes for row 7 and three rows of its own, with 1/2 each."""

    def look(name, message):
        seen[name] = {table: votes.numpy() for table, votes in message.content["votes"].items()}

    def rows(message, context):
        if message.content["config"]["server-round"] > 0:
            look("rows", message)
        first = 10 * (partition(context) + 1)
        return {"small": [0], "large": [7, first, first + 1, first + 2]}

    def train(message, context):
        look("train", message)
        return reply(message, arrays_of(message))

    def evaluate(message, context):
        look("evaluate", message)
        return reply(message, {}, score=1)

    strategy = FSL(tables=["small", "large"], privacy=Privacy(1e6), **options)
    grid = LocalGrid(client_app(train, FSLMod(rows), evaluate), 4)
    strategy.start(grid, record(**ARRAYS), rounds)
    return strategy.privacy


@pytest.mark.parametrize("options", [{}, {"transfer": "own_rows", "max_rows": 4}], ids=str)
def test_the_app_and_the_strategy_get_the_vote_of_each_selected_id(options):
    seen = {}
    privacy = start(seen, rounds=1, **options)
    assert privacy["votes"].keys() == {"large"}

    expected = np.zeros(200)
    expected[7] = 2
    for first in 10, 20, 30, 40:
        expected[first : first + 3] = 0.5
    votes = privacy["votes"]["large"]
    np.testing.assert_allclose(votes, expected[privacy["selected"]["large"]], atol=0.05)
    assert seen.keys() == {"rows", "train", "evaluate"}
    for by_table in seen.values():
        assert by_table.keys() == {"large"}
        np.testing.assert_array_equal(by_table["large"], votes)


def test_a_resume_has_the_same_votes_unless_the_journal_is_lost(tmp_path):
    first = start({}, rounds=1, directory=tmp_path)
    resumed = start({}, rounds=1, directory=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed["votes"]["large"], first["votes"]["large"])

    (tmp_path / "journal.sqlite").unlink()
    seen = {}
    assert start(seen, rounds=2, directory=tmp_path, resume=True)["votes"] == {}
    assert seen["train"] == {}
