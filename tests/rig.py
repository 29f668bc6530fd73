"""A small protocol instance, and a network through which a test can break it."""

import numpy as np
from msgspec.structs import replace

from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import Phase, Segment, Setup, database_address
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker

ROWS, WIDTH = 6, 4


class Rig:
    """Client i adds i + 1 to rows i % 3 and 3 in each round. Rows 4 and 5 are never written."""

    def __init__(self, clients=6, stores=None, bounds=(), **parameters):
        self.setup = Setup("model", Parameters.resolve(**parameters), (Segment(ROWS, WIDTH),))
        self.names = [f"client-{i}" for i in range(clients)]
        self.workers = {
            name: ScriptedWorker(
                dict.fromkeys(
                    range(1, 20), (np.uint32([i % 3, 3]), np.full((2, WIDTH), clients * (i + 1.0)))
                )
            )
            for i, name in enumerate(self.names)
        }
        self.sandbox = Sandbox(self.setup, self.workers)
        self.sandbox.stores = stores or self.sandbox.stores
        self.sandbox.bounds = bounds
        self.before = lambda party, request: request  # None loses the request
        self.after = lambda party, request, reply: reply  # None loses the reply
        self.coordinator = self.sandbox.coordinator(self)
        self.initial = np.arange(ROWS * WIDTH).reshape(ROWS, WIDTH) * 1000 - 7000
        self.sandbox.share(self.coordinator, self.initial)

    def exchange(self, requests):
        replies = {}
        for party, request in requests.items():
            if request := self.before(party, request):
                replies[party] = self.after(party, request, self.sandbox.deliver(party, request))
        return Exchange({party: reply for party, reply in replies.items() if reply})

    def pause(self, seconds):
        pass

    def restart(self):
        self.before, self.after = (
            (lambda party, request: request),
            (lambda party, request, reply: reply),
        )
        self.coordinator = self.sandbox.coordinator(self)
        self.coordinator.settle(self.names, scan=True)

    def train(self, rounds=1):
        return [self.coordinator.train(lambda *_: self.names) for _ in range(rounds)][-1]

    def lose(self, parties, order=object, times=10**9):
        """Lose requests to these parties: all, or so many of one order in the write phase."""
        parties = {database_address(p) if isinstance(p, int) else p for p in parties}
        left = [times]

        def before(party, request):
            if party in parties and (order is object or is_write(request, order)) and left[0]:
                left[0] -= 1
                return None
            return request

        self.before = before

    def expected(self, rounds, without=()):
        model = self.initial.copy()
        for i, name in enumerate(self.names):
            if name not in without:
                model[[i % 3, 3]] += rounds * (i + 1)
        return model

    def assert_model(self, rounds, without=()):
        """As read by every rotation of the readers."""
        for _ in range(self.setup.parameters.N):
            np.testing.assert_array_equal(
                self.sandbox.model(self.coordinator), self.expected(rounds, without)
            )

    @property
    def events(self):
        return self.coordinator.events

    def sent(self, order):
        """(party, request, reply) of each write-phase request with this order."""
        return [entry for entry in self.sandbox.transcript if is_write(entry[1], order)]


def is_write(request, order):
    task = request.tasks[0]
    return task.tag.phase is Phase.WRITE and isinstance(task.order, order)


def with_order(request, **changes):
    (task,) = request.tasks
    return replace(request, tasks=(replace(task, order=replace(task.order, **changes)),))
