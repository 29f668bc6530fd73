"""Starts a run, or a sweep of them, in the runtime that the settings name."""

import logging
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import msgspec

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.results.outputs import CONFIG, Outputs
from flwr_fsl.progress import Progress
from flwr_fsl.storage.files import exclusive
from flwr_fsl.terminal import say


def launch(settings: Settings) -> None:
    _check(settings)
    if settings.runtime == "local":
        _run_here(settings)
    else:
        _run_in_flower(settings)


def sweep(root: Path, jobs: Sequence[tuple[str, Settings]]) -> None:
    """Run the jobs in turn. One that stops does not cost the others."""
    for _, settings in jobs:
        _check(settings)
    failed = []
    for number, (label, settings) in enumerate(jobs):
        say(f"\nJob {number} ({number + 1} of {len(jobs)}): {label}")
        try:
            launch(settings)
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
    with Progress("Loading the data", say):
        outputs, digest = Outputs(Path(settings.output_dir)), load_dataset(settings).digest()
    with exclusive(outputs.path) if outputs.path.is_dir() else nullcontext():
        outputs.check(settings, digest)


def _run_here(settings: Settings) -> None:
    from flwr_fsl.experiment.client_app import app
    from flwr_fsl.experiment.comparison import run_experiment
    from flwr_fsl.flower.grids import LocalGrid

    logging.getLogger("flwr").setLevel(logging.ERROR)
    logging.getLogger("flwr.fsl").setLevel(logging.WARNING)
    logging.getLogger("flwr.fsl").propagate = False
    run_experiment(LocalGrid(app, settings.nodes), settings, say)


def _run_in_flower(settings: Settings) -> None:
    superlink, log = settings.deployment.superlink, list[str]()
    nodes = f"num-supernodes={settings.nodes} client-resources-num-cpus=1"
    apps = "flwr_fsl.experiment.server_app:app", "flwr_fsl.experiment.client_app:app"
    say(f"Starting flwr run on {superlink or f'{settings.nodes} simulated nodes'}.")
    try:
        with (
            Progress("Flower is starting", say) as starting,
            flower_cli.thin_app(*apps, {"settings": msgspec.json.encode(settings).decode()}) as app,
            nullcontext(flower_cli.deployment(superlink))
            if superlink
            else flower_cli.simulation() as connection,
        ):
            options = [] if superlink else ["--federation-config", nodes]

            def relay(text: str) -> None:
                starting.doing = ""
                say(text)

            flower_cli.flwr_run(app, connection, options, relay, log)
    finally:
        if (Path(settings.output_dir) / CONFIG).exists():
            with (Path(settings.output_dir) / "flower.log").open("a", encoding="utf-8") as file:
                file.writelines(log)
