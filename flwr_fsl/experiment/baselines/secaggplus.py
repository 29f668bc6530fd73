"""SecAgg+ as a strategy beside FedAvg."""

from collections.abc import Iterable

from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid

from flwr_fsl.experiment.baselines.fedavg import SeededFedAvg
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results.recorder import Recorder
from flwr_fsl.flower.traffic import MeteredGrid


class SecAggPlus(SeededFedAvg):
    """Trains through Flower's SecAgg+, and evaluates as FedAvg does.

    Flower gives a strategy one exchange a round, and SecAgg+ needs four. So `configure_train` runs
    them all, and leaves Flower no message to send. `max_examples` is the most that any client has.
    """

    def __init__(
        self,
        settings: Settings,
        grid: MeteredGrid,
        nodes: list[int],
        recorder: Recorder,
        max_examples: int,
    ) -> None:
        super().__init__(settings, grid, nodes, recorder)
        self._max_examples = max_examples
        self._average = ArrayRecord()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        from flwr_fsl.experiment.baselines import legacy_workflow

        self._begin_round(arrays)
        config["server-round"] = server_round
        nodes = self._sample(server_round)
        self._average = legacy_workflow.train_round(
            grid, nodes, arrays, config, self._max_examples, self._settings.timeout
        )
        self._end_round(server_round, clients=len(nodes))
        return []

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, None]:
        return self._apply_server_lr(self._average), None
