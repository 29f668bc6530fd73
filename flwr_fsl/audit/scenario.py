"""Plays a history on the real roles, for one assignment of all variables.

The model has two rows. All clients train row 0, so a repair has to rebuild row 1. Each client
also reports a loss, which travels in the tally.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.audit.histories import CrashError, History
from flwr_fsl.audit.observation import Observed, as_router
from flwr_fsl.audit.variables import Assignment, VariableSource, random_symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.protocol.messages import Setup, database_address
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker

ROWS = 2


class _Miscounting(ScriptedWorker):
    """A client that declares one example fewer than it trains on."""

    def declare(self, round: int) -> tuple[Rows, int | None]:
        rows, _ = self.script[round]
        return rows, self.examples - 1


def client_names(setup: Setup, history: type[History]) -> list[str]:
    return [f"client-{number}" for number in range(history.client_count(setup.parameters))]


def workers_of(
    setup: Setup, history: type[History], assign: Assignment
) -> dict[str, ScriptedWorker]:
    """The clients. Their inputs are assigned by round and client: increments, and then the loss."""
    names = client_names(setup, history)
    width = setup.segments[0].width
    # Increments are multiples of every total of examples by which a client may divide, so that
    # nothing is rounded. Each client has one example, and one that miscounts has a second.
    scale = len(names)
    if history.miscounts:
        scale *= len(names) + 1

    scripts: dict[str, dict[int, tuple[Rows, NDArray[np.floating]]]] = {name: {} for name in names}
    losses: dict[str, dict[int, float]] = {name: {} for name in names}
    for round in range(1, history.rounds + 1):
        for name in names:
            inputs = assign(name, width + 1, is_input=True)
            first_row = np.array([0], np.uint32)
            increments = inputs[:width].reshape(1, width) * float(scale)
            scripts[name][round] = (first_row, increments)
            losses[name][round] = inputs[width] / tally.SCALE

    workers = {name: ScriptedWorker(scripts[name], losses=losses[name]) for name in names}
    if history.miscounts:
        last = names[-1]
        workers[last] = _Miscounting(scripts[last], examples=2, losses=losses[last])
    return workers


def play(setup: Setup, history: type[History], assign: Assignment) -> Observed:
    """Variables are assigned in a fixed order: the model, the clients' inputs, all the rest."""
    return _Scenario(setup, history, assign).play()


class _Scenario:
    def __init__(self, setup: Setup, history: type[History], assign: Assignment) -> None:
        width = setup.segments[0].width
        self._assign = assign
        self._observed = Observed()
        self._model = assign("model", ROWS * width, is_input=True).reshape(ROWS, width)
        self._sandbox = Sandbox(setup, workers_of(setup, history, assign), self._source)
        self._sandbox.bounds = history.bounds
        self._history = history(self._sandbox)

    def play(self) -> Observed:
        observed = self._observed
        history = self._history
        coordinator = self._sandbox.coordinator(history)
        with observed.seeds.expanding(partial(random_symbols, self._assign)):
            self._sandbox.share(coordinator, self._model)
            self._look_into_stores(coordinator)
            while len(observed.sums) < history.rounds:
                with suppress(CrashError):
                    entry = coordinator.train(lambda *_: history.clients)
                    observed.sums.append(entry.clients)
                    observed.repairs += coordinator.events.repairs
                # A new coordinator resumes from the journal, whether or not the last one crashed.
                coordinator = self._sandbox.coordinator(history)
                self._look_into_stores(coordinator)
        observed.read_transcript(self._sandbox)
        return observed

    def _source(self, party: str) -> Source:
        if self._history.routing:
            party = as_router(party)
        return VariableSource(party, self._assign, self._observed.seeds)

    def _look_into_stores(self, coordinator: Coordinator) -> None:
        """Add each database's shares to its view, once it has applied the last commit."""
        coordinator.settle(self._history.clients)
        for database in range(self._sandbox.setup.parameters.N):
            shares = self._sandbox.stored(database).ravel().astype(np.int64)
            self._observed.views[database_address(database)].append(shares)
