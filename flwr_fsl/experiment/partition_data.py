"""What the handlers need of a client that takes its part of a data set which every party has."""

import numpy as np
from flwr.app import ConfigRecord, Context

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config import id_file
from flwr_fsl.experiment.config.data import load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.flower.records import from_record, to_record
from flwr_fsl.recsys.architecture import Weights

# In a run that has grown, the config has the coordinator's `id_file.order_digest` under this key.
ORDER_KEY = "id-order"


class PartitionData:
    """The users of a client's `partition-id`. `OwnData` is the counterpart for a client's file.

    Attributes:
        number: What sets this client's random draws apart.
    """

    def __init__(
        self, settings: Settings, config: ConfigRecord, context: Context, users_record: str
    ) -> None:
        if config.get(ORDER_KEY, "") != id_file.order_digest(settings):
            raise InputError(
                "This client would give users and items other numbers than the run has. Copy "
                f"the coordinator's {id_file.path_of(settings)} to the same path here."
            )
        self.number = int(context.node_config["partition-id"])
        self.shard = load_shard(settings, self.number)
        self._settings = settings
        self._state = context.state
        self._users_record = users_record

    def users(self) -> Weights:
        """This client's private arrays as it last saved them. New users have initial values."""
        if self._users_record not in self._state:
            return self._initial_users()
        saved = from_record(self._state.array_records[self._users_record])
        if all(len(vectors) == len(self.shard.users) for vectors in saved.values()):
            return saved
        initial = self._initial_users()
        return {
            name: np.concatenate([vectors, initial[name][len(vectors) :]])
            for name, vectors in saved.items()
        }

    def _initial_users(self) -> Weights:
        model = self._settings.architecture
        return model.initial_private(len(self.shard.users), self._settings.seed, self.number)

    def save_users(self, users: Weights) -> None:
        if users:
            self._state[self._users_record] = to_record(users)

    def release(self) -> None:
        """End a training or an evaluation. This data stays the same, so nothing was held."""
