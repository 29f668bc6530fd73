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

TRAIN = MessageType.TRAIN
EVALUATE = MessageType.EVALUATE


class Steps:
    """Trains and evaluates on a `Run`, after asking the strategy's overrides, if it has any.

    `options` returns the strategy's present options. It is called anew for each step, because a
    subclass or a callback may change the strategy's fractions between rounds.
    """

    def __init__(
        self, run: Run, overrides: Overrides, grid: Grid, options: Callable[[], Options]
    ) -> None:
        self._run = run
        self._overrides = overrides
        self._grid = grid
        self._present_options = options
        # `begin` configures round 1 early, and keeps the outcome here for `train`.
        self._round_one: Configured | None = None

    def begin(self, num_rounds: int) -> None:
        """Bring the overrides and the databases to where the next round can start."""
        self._replay_committed_rounds()
        # Round 1 is configured before anything is stored, so that an override that cannot work
        # is refused in time. With privacy, the selection of rows also needs round 1's config.
        if self._run.committed < 1 and num_rounds >= 1:
            self._round_one = self._configure(TRAIN, round=1)
        self._run.begin()

    def train(self, another: bool) -> Entry:
        """Run and commit the next round. `another` says whether a further one is planned."""
        run = self._run
        run.directory.refresh()

        configured = self._round_one
        if configured is None:
            configured = self._configure(TRAIN, run.committed + 1)
        self._round_one = None

        options = self._update_sampling()
        if configured is not None:
            return self._train_as_configured(configured)
        if options.fraction_train == 0:
            return run.train(sample=None, another=False)
        return run.train(run.sample, another=another)

    def evaluate(self) -> Metrics | None:
        """Have clients evaluate the last committed round. They never evaluate the initial model."""
        run = self._run
        if run.committed == 0:
            return None
        configured = self._configure(EVALUATE, run.committed)
        if configured is None:
            clients = self._own_sample(EVALUATE, run.committed)
        else:
            clients = run.directory.clients_at(configured.messages.by_node)
        return run.evaluate(clients)

    def _replay_committed_rounds(self) -> None:
        """On a resume, call the overrides again for the rounds that are done.

        An override may keep state, such as a learning rate that it halves, and this builds it up
        again. The last round's evaluation is left out here, since the run goes on with that.
        """
        committed = self._run.committed
        evaluate_every = self._present_options().evaluate_every
        for round in range(1, committed + 1):
            self._configure(TRAIN, round)
            if round % evaluate_every == 0 and round < committed:
                self._configure(EVALUATE, round)

    def _train_as_configured(self, configured: Configured) -> Entry:
        """Train with an override's nodes.

        The override has not yet chosen the next round's clients and config, so that round's union
        cannot travel with this write.
        """
        run = self._run
        nodes = configured.messages.by_node
        if not nodes:
            return run.train(sample=None, another=False)

        def sample(round: int, retry: int) -> list[str]:
            # A retry may draw other clients only if the override has left the choice to FSL.
            if retry > 0 and configured.as_offered:
                return run.sample(round, retry)
            return run.directory.clients_at(nodes)

        chosen_by_override = 0 if configured.as_offered else len(nodes)
        return run.train(sample, another=False, sampled=chosen_by_override)

    def _update_sampling(self) -> Options:
        """Have the run sample by the strategy's present options, and return those."""
        options = self._present_options()
        self._run.sampling.options = options
        return options

    def _own_sample(self, kind: str, round: int) -> list[str]:
        """The clients that FSL itself chooses for training or for evaluation."""
        options = self._update_sampling()
        if kind == TRAIN and options.fraction_train > 0:
            return self._run.first_sample(round)
        if kind == EVALUATE and options.fraction_evaluate > 0:
            return self._run.sampling.for_evaluation(round)
        return []

    def _configure(self, kind: str, round: int) -> Configured | None:
        """Call the override of this kind, if there is one, and have clients get its messages."""
        if not self._overrides.has(kind):
            return None
        directory = self._run.directory

        def offer() -> list[int]:
            clients = self._own_sample(kind, round)
            return [directory.nodes[client] for client in clients if client in directory.nodes]

        configured = self._overrides.configure(kind, round, self._grid_of_clients(), offer)

        chosen = len(configured.messages.by_node)
        min_clients = self._present_options().parameters.min_clients
        if kind == TRAIN and 0 < chosen < min_clients and not configured.as_offered:
            raise InputError(
                f"configure_train chose {chosen} nodes for round {round}, but a masked sum needs "
                f"min_clients={min_clients}. Choose more."
            )

        if kind == TRAIN:
            self._run.instructions.train = configured.messages
        else:
            self._run.instructions.evaluate = configured.messages
        return configured

    def _grid_of_clients(self) -> Grid:
        """The Grid that an override sees, without the nodes that are known to be no clients."""
        directory = self._run.directory
        if directory.lazy:
            return WrappedGrid(self._grid)
        return WrappedGrid(self._grid, [directory.nodes[client] for client in directory.clients])
