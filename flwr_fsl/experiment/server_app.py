"""The ServerApp of the built-in experiment."""

import json

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_fsl.experiment.comparison import run_experiment
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.results.log_stream import reporting

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    with reporting() as say:
        # The launcher has composed the settings already. Plain `flwr run` passes overrides.
        if composed := context.run_config.get("settings"):
            settings = configuration.from_values(json.loads(str(composed)))
        else:
            settings = configuration.load_text(str(context.run_config["overrides"]))
        run_experiment(grid, settings, say)
