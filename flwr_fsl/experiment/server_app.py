"""The ServerApp of the built-in experiment."""

import json

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_fsl.experiment.comparison import run_experiment
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results.log_stream import reporting

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    with reporting() as say:
        run_experiment(grid, _settings_of(context), say)


def _settings_of(context: Context) -> Settings:
    """The launcher passes settings that it has composed. A plain `flwr run` passes overrides."""
    composed = context.run_config.get("settings")
    if composed:
        return configuration.from_values(json.loads(str(composed)))
    return configuration.load_text(str(context.run_config["overrides"]))
