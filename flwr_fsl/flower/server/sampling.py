"""Which of the connected clients train and evaluate."""

import random
import secrets

from flwr_fsl.errors import InputError
from flwr_fsl.flower.seeded_sample import sample
from flwr_fsl.flower.server.directory import NodeDirectory
from flwr_fsl.flower.server.options import Options
from flwr_fsl.protocol.parameters import MAX_CLIENTS


class Sampling:
    """Samples a run's connected clients, as FedAvg's arguments say."""

    def __init__(self, options: Options, directory: NodeDirectory) -> None:
        self.options, self._directory = options, directory
        self.seed = secrets.randbits(63) if options.seed is None else options.seed

    @property
    def training_size(self) -> int:
        return self._size(self.options.fraction_train, self.options.min_train_nodes)

    def for_training(self, round: int, retry: int) -> list[str]:
        return self._sample(self.training_size, round, retry)

    def fewest(self, round: int, retry: int) -> list[str]:
        """Enough to commit a round that trains nothing."""
        return self._sample(self.options.parameters.min_clients, round, retry)

    def for_evaluation(self, round: int) -> list[str]:
        size = self._size(self.options.fraction_evaluate, self.options.min_evaluate_nodes)
        return self._sample(size, round, evaluate=True)

    def _sample(self, size: int, round: int, retry: int = 0, evaluate: bool = False) -> list[str]:
        if self._directory.lazy:
            return self._directory.draw(size, random.Random())
        return sample(self._directory.clients, size, self.seed, round, retry, evaluate)

    def _size(self, fraction: float, fewest: int) -> int:
        connected = len(
            self._directory.connected if self._directory.lazy else self._directory.clients
        )
        size = max(int(connected * fraction), fewest, self.options.parameters.min_clients)
        if size > MAX_CLIENTS:
            raise InputError(f"A round takes at most {MAX_CLIENTS} clients. Sample fewer.")
        return size
