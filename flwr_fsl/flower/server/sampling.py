"""Which of the connected clients train and evaluate."""

import random
import secrets

from flwr_fsl.errors import InputError
from flwr_fsl.flower.seeded_sample import sample
from flwr_fsl.flower.server.directory import NodeDirectory
from flwr_fsl.flower.server.options import Options
from flwr_fsl.protocol.parameters import MAX_CLIENTS

_SEED_BITS = 63


class Sampling:
    """Samples a run's connected clients, as FedAvg's arguments say."""

    def __init__(self, options: Options, directory: NodeDirectory) -> None:
        self.options = options
        self._directory = directory
        self.seed = secrets.randbits(_SEED_BITS) if options.seed is None else options.seed

    @property
    def training_size(self) -> int:
        """How many clients a round invites, given those that are connected now."""
        return self._size(self.options.fraction_train, self.options.min_train_nodes)

    def for_training(self, round: int, retry: int) -> list[str]:
        return self._sample(self.training_size, round, retry)

    def fewest(self, round: int, retry: int) -> list[str]:
        """The smallest sample that can commit a round. It serves rounds that train nothing."""
        return self._sample(self.options.parameters.min_clients, round, retry)

    def for_evaluation(self, round: int) -> list[str]:
        size = self._size(self.options.fraction_evaluate, self.options.min_evaluate_nodes)
        return self._sample(size, round, evaluate=True)

    def _sample(self, size: int, round: int, retry: int = 0, evaluate: bool = False) -> list[str]:
        if self._directory.lazy:
            # A run with a seed is never lazy, so this draw need not be repeatable.
            return self._directory.draw(size, random.Random())
        return sample(self._directory.clients, size, self.seed, round, retry, evaluate)

    def _size(self, fraction: float, fewest: int) -> int:
        """That fraction of the clients, but at least `fewest`, and enough for a masked sum."""
        by_fraction = int(self._directory.client_count * fraction)
        size = max(by_fraction, fewest, self.options.parameters.min_clients)
        if size > MAX_CLIENTS:
            raise InputError(f"A round takes at most {MAX_CLIENTS} clients. Sample fewer.")
        return size
