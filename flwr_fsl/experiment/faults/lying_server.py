"""A simulation's database server that lies if the settings choose it.

Its arguments are the settings as JSON, the run's folder and the database's index.
"""

import sys
from functools import partial

import msgspec

from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.faults.lying_nodes import misbehave
from flwr_fsl.servers import simulated

if __name__ == "__main__":
    settings_json, folder, index = sys.argv[1:]
    settings = msgspec.json.decode(settings_json, type=Settings)
    simulated.main(folder, index, wrap=partial(misbehave, settings=settings))
