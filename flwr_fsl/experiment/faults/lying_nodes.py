"""Makes liars of the databases that the settings choose."""

from collections import defaultdict

from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.faults.liar import Liar
from flwr_fsl.protocol.messages import Party
from flwr_fsl.protocol.roles.database import Database

# A liar is made anew for each request, so what it may replay is kept here, by its index.
_memories: defaultdict[int, dict[object, bytes]] = defaultdict(dict)


def misbehave(database: Database, settings: Settings) -> Party:
    """A liar that answers for this database, or the database itself if it is to be honest."""
    faults = settings.faults
    if database.index not in faults.lying(settings.parameters, settings.seed):
        return database
    return Liar(database, faults.lie, settings.seed, database.index, _memories[database.index])
