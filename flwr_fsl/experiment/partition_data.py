"""What the handlers need of a client that takes its part of a data set which every party has."""

from flwr.app import Context

from flwr_fsl.experiment.config.data import load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.flower.records import from_record, to_record
from flwr_fsl.recsys.architecture import Weights


class PartitionData:
    """The users of a client's `partition-id`. `OwnData` is the counterpart for a client's file.

    Attributes:
        number: What sets this client's random draws apart.
    """

    def __init__(self, settings: Settings, context: Context, users_record: str) -> None:
        self.number = int(context.node_config["partition-id"])
        self.shard = load_shard(settings, self.number)
        self._settings = settings
        self._state = context.state
        self._users_record = users_record

    def users(self) -> Weights:
        """This client's private arrays, as it last saved them or else at their initial values."""
        if self._users_record in self._state:
            return from_record(self._state.array_records[self._users_record])
        model = self._settings.architecture
        return model.initial_private(len(self.shard.users), self._settings.seed, self.number)

    def save_users(self, users: Weights) -> None:
        if users:
            self._state[self._users_record] = to_record(users)

    def release(self) -> None:
        """End a training or an evaluation. This data stays the same, so nothing was held."""
