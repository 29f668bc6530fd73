"""A round's two steps, with the clients and the config that FSL or an override has chosen."""

from collections.abc import Callable

from flwr.app import MessageType
from flwr.serverapp import Grid

from flwr_fsl.errors import InputError
from flwr_fsl.flower.grids import WrappedGrid
from flwr_fsl.flower.server.options import Options
from flwr_fsl.flower.server.overrides import Configured, Overrides
from flwr_fsl.flower.server.run import Run
from flwr_fsl.protocol.store import Entry
from flwr_fsl.protocol.tally import Metrics

TRAIN, EVALUATE = MessageType.TRAIN, MessageType.EVALUATE


class Steps:
    """`options` gives the present ones: a strategy's fractions may change between rounds."""

    def __init__(
        self, run: Run, overrides: Overrides, grid: Grid, options: Callable[[], Options]
    ) -> None:
        self._run, self._overrides, self._grid, self._options = run, overrides, grid, options
        self._first: Configured | None = None

    def begin(self, num_rounds: int) -> None:
        run, every = self._run, self._options().evaluate_every
        # An override may keep state, such as a rate that it halves. A resume has it build that up.
        for round in range(1, run.committed + 1):
            self._configure(TRAIN, round)
            if round % every == 0 and round < run.committed:
                self._configure(EVALUATE, round)
        # An override that cannot work is refused before anything is stored. With privacy, the
        # selection of rows gets round 1's config.
        if run.committed < 1 <= num_rounds:
            self._first = self._configure(TRAIN, 1)
        run.begin()

    def train(self, another: bool) -> Entry:
        run, directory = self._run, self._run.directory
        directory.refresh()
        configured = self._first or self._configure(TRAIN, run.committed + 1)
        self._first, run.sampling.options = None, self._options()
        if not configured:
            trains = bool(run.sampling.options.fraction_train)
            return run.train(run.sample if trains else None, another and trains)
        nodes = configured.messages.by_node

        def sample(round: int, retry: int) -> list[str]:
            anew = retry and configured.as_offered
            return run.sample(round, retry) if anew else directory.clients_at(nodes)

        # The next round's clients and config are not known yet, so its union cannot travel along.
        return run.train(sample if nodes else None, False, len(nodes) * (not configured.as_offered))

    def evaluate(self) -> Metrics | None:
        run = self._run
        if not run.committed:
            return None
        if configured := self._configure(EVALUATE, run.committed):
            return run.evaluate(run.directory.clients_at(configured.messages.by_node))
        return run.evaluate(self._sample(EVALUATE, run.committed))

    def _sample(self, kind: str, round: int) -> list[str]:
        run = self._run
        options = run.sampling.options = self._options()
        if kind == TRAIN:
            return run.first_sample(round) if options.fraction_train else []
        return run.sampling.for_evaluation(round) if options.fraction_evaluate else []

    def _configure(self, kind: str, round: int) -> Configured | None:
        if not self._overrides.has(kind):
            return None
        run, directory = self._run, self._run.directory

        def offer() -> list[int]:
            clients = self._sample(kind, round)
            return [directory.nodes[client] for client in clients if client in directory.nodes]

        known = [directory.nodes[client] for client in directory.clients]
        grid = WrappedGrid(self._grid, None if directory.lazy else known)
        configured = self._overrides.configure(kind, round, grid, offer)
        count, fewest = len(configured.messages.by_node), self._options().parameters.min_clients
        if kind == TRAIN and 0 < count < fewest and not configured.as_offered:
            raise InputError(
                f"configure_train chose {count} nodes for round {round}, but a masked sum needs "
                f"min_clients={fewest}. Choose more."
            )
        setattr(run.instructions, kind, configured.messages)
        return configured
