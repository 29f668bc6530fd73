"""Large votes reach each client once, and its app still has them at every call."""

import numpy as np
import pytest
from flwr.app import RecordDict

from flwr_fsl import FSL, FSLMod, LocalGrid, Privacy
from flwr_fsl.experiment.packing import packs
from flwr_fsl.experiment.packing.grid import PackedGrid
from flwr_fsl.experiment.packing.node import answer_pack
from flwr_fsl.flower import calls
from tests.apps import arrays_of, client_app, partition, record, reply

ROWS = 1200
CLIENTS = 4
ROUNDS = 3


class Watched:
    """An app whose clients each vote for a quarter of the rows."""

    def __init__(self):
        self.seen = []  # the votes at each call of the train handler
        self.deliveries = []  # the partition of each client that was sent the votes
        self.forgetful = set()
        inner = client_app(self._train, FSLMod(self._rows))

        def app(message, context):
            if message.metadata.message_type.endswith(packs.ACTION):
                return answer_pack(message, context, app)
            call = calls.unpack(message.content, calls.Call)
            if call.votes:
                self.deliveries.append(partition(context))
            if call.uses_kept_votes and partition(context) in self.forgetful:
                self.forgetful.clear()
                context.state = RecordDict()
            return inner(message, context)

        self.app = app

    def _rows(self, message, context):
        return {"table": np.arange(partition(context), ROWS, CLIENTS)}

    def _train(self, message, context):
        self.seen.append(message.content["votes"]["table"].numpy())
        return reply(message, arrays_of(message))

    def check_run(self, grid):
        strategy = FSL(tables=["table"], privacy=Privacy(1e6), fraction_evaluate=0)
        strategy.start(grid, record(table=np.zeros((ROWS, 1), np.float32)), ROUNDS)
        votes = strategy.privacy["votes"]["table"]
        assert len(votes) == ROWS
        np.testing.assert_array_equal(self.seen, [votes] * CLIENTS * ROUNDS)


@pytest.mark.parametrize("packed", [False, True])
def test_each_client_is_sent_the_votes_once(packed):
    watched = Watched()
    grid = LocalGrid(watched.app, CLIENTS)
    watched.check_run(PackedGrid(grid, CLIENTS, supernodes=2) if packed else grid)
    assert sorted(watched.deliveries) == [0, 1, 2, 3]


def test_a_restarted_client_is_sent_them_again_and_misses_no_round():
    watched = Watched()
    watched.forgetful.add(2)
    watched.check_run(LocalGrid(watched.app, CLIENTS))
    assert sorted(watched.deliveries) == [0, 1, 2, 2, 3]
