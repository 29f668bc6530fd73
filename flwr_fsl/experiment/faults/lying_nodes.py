"""Makes liars of the databases that the settings choose."""

from collections import defaultdict

from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.faults.liar import Liar
from flwr_fsl.protocol.messages import Party
from flwr_fsl.protocol.roles.database import Database

_replayed: defaultdict[int, dict[object, bytes]] = defaultdict(dict)


def misbehave(database: Database, settings: Settings) -> Party:
    if database.index not in settings.faults.lying(settings.parameters, settings.seed):
        return database
    return Liar(
        database, settings.faults.lie, settings.seed, database.index, _replayed[database.index]
    )
