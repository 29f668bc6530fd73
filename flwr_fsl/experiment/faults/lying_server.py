"""A simulation's database server that lies if the settings choose it."""

import sys
from functools import partial

import msgspec

from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.faults.lying_nodes import misbehave
from flwr_fsl.servers import simulated

if __name__ == "__main__":
    settings = msgspec.json.decode(sys.argv[1], type=Settings)
    simulated.main(sys.argv[2], sys.argv[3], partial(misbehave, settings=settings))
