"""Starts a run, or a sweep of them, in the runtime that the settings name."""

import logging
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import msgspec

from flwr_fsl.errors import InputError, RunStoppedError
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.launch import flower_cli, shared_baselines
from flwr_fsl.experiment.results.outputs import CONFIG, Outputs
from flwr_fsl.progress import Progress
from flwr_fsl.storage.files import exclusive
from flwr_fsl.terminal import say

_SERVER_APP = "flwr_fsl.experiment.server_app:app"
_CLIENT_APP = "flwr_fsl.experiment.client_app:app"


def launch(settings: Settings) -> None:
    _check(settings)
    if settings.runtime == "local":
        _run_in_this_process(settings)
    else:
        _run_in_flower(settings)


def sweep(root: Path, jobs: Sequence[tuple[str, Settings]]) -> None:
    """Run the jobs, each a label and its settings, in turn. If one stops, the others still run."""
    for _, settings in jobs:
        _check(settings)
    failed = []
    finished: list[Settings] = []
    for number, (label, settings) in enumerate(jobs):
        say(f"\nJob {number} ({number + 1} of {len(jobs)}): {label}")
        try:
            launch(shared_baselines.take_over(settings, finished))
            finished.append(settings)
        except RunStoppedError as error:
            print(f"Error: {error}", file=sys.stderr)
            failed.append(number)
    say(f"\nThe sweep is in {root}. `flwr-fsl report` on that folder compares its jobs.")
    if failed:
        raise RunStoppedError(f"Jobs {failed} of the sweep stopped, for the reasons above.")


def _check(settings: Settings) -> None:
    """Refuse now what the ServerApp would refuse after Flower has started."""
    if settings.deployment.superlink:
        return  # The data and the results are on other machines.
    if settings.clients_have_own_data:
        raise InputError(
            "data=catalogue needs deployed clients, each with fsl-data in its node config. Add "
            "deployment.superlink=<connection>, or simulate with data=file."
        )
    with Progress("Loading the data", say):
        dataset = load_dataset(settings)
    outputs = Outputs(Path(settings.output_dir))
    # Taking the lock would make the folder, and a run that is refused must leave none behind.
    lock = exclusive(outputs.path) if outputs.path.is_dir() else nullcontext()
    with lock:
        outputs.check(settings, dataset)


def _run_in_this_process(settings: Settings) -> None:
    from flwr_fsl.experiment.client_app import app
    from flwr_fsl.experiment.comparison import run_experiment
    from flwr_fsl.flower.grids import LocalGrid

    logging.getLogger("flwr").setLevel(logging.ERROR)
    # The experiment relays FSL's warnings itself, so Flower's handler must not print them again.
    fsl_logger = logging.getLogger("flwr.fsl")
    fsl_logger.setLevel(logging.WARNING)
    fsl_logger.propagate = False
    run_experiment(LocalGrid(app, settings.nodes), settings, say)


def _run_in_flower(settings: Settings) -> None:
    superlink = settings.deployment.superlink
    connecting: AbstractContextManager[flower_cli.Connection]
    if superlink:
        say(f"Starting flwr run on {superlink}.")
        connecting = nullcontext(flower_cli.deployment(superlink))
        options = []
    else:
        say(f"Starting flwr run on {settings.nodes} simulated nodes.")
        connecting = flower_cli.simulation()
        nodes = f"num-supernodes={settings.nodes} client-resources-num-cpus=1"
        options = ["--federation-config", nodes]

    starting = Progress("Flower is starting", say)

    def relay(text: str) -> None:
        starting.doing = ""  # Once the ServerApp speaks, it reports its own progress.
        say(text)

    config = {"settings": msgspec.json.encode(settings).decode()}
    log: list[str] = []
    try:
        with (
            starting,
            flower_cli.thin_app(_SERVER_APP, _CLIENT_APP, config) as app,
            connecting as connection,
        ):
            flower_cli.flwr_run(app, connection, options, relay, log)
    finally:
        _keep_log(Path(settings.output_dir), log)


def _keep_log(folder: Path, log: list[str]) -> None:
    """Add Flower's output to the run's folder, if the run has made one on this machine."""
    if (folder / CONFIG).exists():
        with (folder / "flower.log").open("a", encoding="utf-8") as file:
            file.writelines(log)
