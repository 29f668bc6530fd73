"""A seeded run on two tables and two dense arrays, which differ in their precision."""

import hashlib

import numpy as np

from flwr_fsl.coding.randomness import Keystream
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.protocol.coordinator.dp_coordinator import DPCoordinator
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.coordinator.training_round import Training
from flwr_fsl.protocol.messages import COORDINATOR, Noise, Phase, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.roles.client import Update
from flwr_fsl.protocol.roles.owner import Owner
from flwr_fsl.sandbox.network import Sandbox

TABLE_ROWS = 80
TABLE_WIDTH = 8
DENSE_ROW = 2 * TABLE_ROWS
SEGMENTS = (Segment(TABLE_ROWS, TABLE_WIDTH), Segment(TABLE_ROWS, TABLE_WIDTH), Segment(1, 1000))
# The two dense arrays share the last segment's only row.
ARRAYS = (TABLE_ROWS * TABLE_WIDTH, TABLE_ROWS * TABLE_WIDTH, 600, 400)
OWN_ROWS = (2, 2, 0)
# One clip is so many units of each array. Every array's noise is three times its norm.
NORMS = (1000, 16_000, 250, 1000)
NOISE = Noise(NORMS, tuple(3 * norm for norm in NORMS))
CLIENTS = [f"client-{number}" for number in range(4)]


class TwoTableWorker:
    """Adds `step` to two rows of each table and to the dense arrays."""

    arrays = ARRAYS
    tables = ("first", "second")

    def __init__(self, number, step):
        in_second = [TABLE_ROWS + 10 + number, TABLE_ROWS + 50]
        self.rows = np.uint32([number, 40, *in_second, DENSE_ROW])
        self.step = step

    def declare(self, round):
        return self.rows, 1

    def own_rows(self):
        return self.rows

    def train(self, round, rows, values, examples):
        return Update(1, {}, [np.full(part.shape, self.step, np.float32) for part in values])


def seeded_sources():
    """Gives each party one stream, which is the same in every run."""
    streams = {}

    def source(party):
        if party not in streams:
            streams[party] = Keystream(hashlib.sha256(party.encode()).digest())
        return streams[party]

    return source


class TwoTables:
    """The model starts at zero. `is_lost(party, task)` says which requests never arrive."""

    def __init__(self, bounds=(), step=0, source=None, **parameters):
        self.setup = Setup("model", Parameters.resolve(**parameters), SEGMENTS)
        source = source or seeded_sources()
        workers = {name: TwoTableWorker(number, step) for number, name in enumerate(CLIENTS)}
        self.sandbox = Sandbox(self.setup, workers, source)
        self.is_lost = lambda party, task: False
        if self.setup.parameters.privacy:
            kind = DPCoordinator
            training = Training(arrays=ARRAYS, bounds=bounds, noise=NOISE, per_round=len(CLIENTS))
        else:
            kind = Coordinator
            training = Training(arrays=ARRAYS, bounds=bounds)
        journal = self.sandbox.journal
        self.coordinator = kind(self.setup, self, journal, source(COORDINATOR), training)
        self.coordinator.share(lambda batch: batch.field.zeros(batch.size), COORDINATOR)

    def exchange(self, requests):
        return Exchange(
            {
                party: self.sandbox.deliver(party, request)
                for party, request in requests.items()
                if not self.is_lost(party, request.tasks[0])
            }
        )

    def pause(self, seconds):
        pass

    def select(self, noise=None):
        """Without `noise`, nobody votes and all rows are selected."""
        return self.coordinator.select(lambda: CLIENTS, noise)

    def train(self):
        return self.coordinator.train(lambda *_: CLIENTS)

    def arrays(self):
        """The model's four arrays, flat."""
        (piece,) = self.coordinator.export()
        batch, values = Owner(ARRAYS).read(piece)
        return batch.by_array(ARRAYS, values)

    def done(self, order, phase=Phase.WRITE):
        """(party, request, outcome) of each such order in a sum that is not void."""
        found = []
        for party, request, reply in self.sandbox.transcript:
            task = request.tasks[0]
            is_wanted = task.tag.phase is phase and isinstance(task.order, order)
            if is_wanted and not task.order.plan.weights.void:
                found.append((party, request, reply.outcomes[0]))
        return found
