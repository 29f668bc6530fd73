"""A coordinator sends its clients code of its own, and only a SuperNode runs it.

    python -m experiments.sent_app [--short]

The federation has TLS, node authentication and four database servers. Two clients run `flwr-fsl
client`, and the third is a SuperNode, as the control. The app in the run's bundle leaves a mark as
soon as it is imported, and then trains as the built-in app does. The owner's export must equal the
model of a run in one process, bit for bit.
"""

import argparse
import sys
import tempfile
from contextlib import ExitStack, chdir
from pathlib import Path

import msgspec

from experiments.common import identical, model, run
from experiments.federation import CLIENTS, Federation
from experiments.loopback import PARTY_VARIABLE, Loopback
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.launch.supervisor import Supervised

SUPERNODE = "client-2"
SERVER_APP = "flwr_fsl.experiment.server_app:app"
MARKING_APP = f"""
import os
from pathlib import Path

from flwr_fsl.experiment import client_app

app = client_app.app
Path(os.environ["HOME"], os.environ["{PARTY_VARIABLE}"] + ".mark").touch()
"""
# The SuperLink logs this whenever a node asks for a bundle.
BUNDLE_FETCHED = "[Fleet.GetFab]"


def train_with_marking_app(federation: Federation, experiment: list[str]) -> None:
    """Run the built-in ServerApp, in a bundle whose ClientApp is the marking one."""
    loopback = federation.loopback
    deployed = ["deployment.superlink=loopback", "timeout=60", "output_dir=run"]
    # The settings' paths are made absolute, so they are read in the federation's folder.
    with chdir(loopback.folder):
        settings = configuration.load([*experiment, *federation.overrides, *deployed])
    config = {"settings": msgspec.json.encode(settings).decode()}
    connection = flower_cli.Connection("loopback", loopback.env, deployed=True)
    with flower_cli.thin_app(SERVER_APP, "marking:app", config) as app:
        (app / "marking.py").write_text(MARKING_APP)
        flower_cli.flwr_run(app, connection, options=[], say=print, log=[])


def check(loopback: Loopback, experiment: list[str]) -> dict[str, bool]:
    """Return whether each check has passed, by its name."""

    def start(name: str, config: str) -> Supervised:
        if name == SUPERNODE:
            return loopback.supernode(name, config)
        return loopback.client(name, config, settings=experiment)

    folder = loopback.folder
    federation = Federation(loopback, "servers")
    federation.start_clients(start)
    train_with_marking_app(federation, experiment)

    marked = {mark.stem for mark in folder.glob("*.mark")}
    bundles_fetched = loopback.log("superlink").count(BUNDLE_FETCHED)
    run(folder / "embedded", *experiment, "strategies=[fsl]", "runtime=local", quiet=True)
    is_installed_apps = identical(federation.export("run"), model(folder / "embedded"))
    return {
        "the SuperNode ran the coordinator's code": SUPERNODE in marked,
        "no flwr-fsl client ran it": marked <= {SUPERNODE},
        "only one node fetched the bundle": bundles_fetched == 1,
        "the export equals the installed app's model": is_installed_apps,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="one round on synthetic data")
    arguments = parser.parse_args()
    experiment = [f"clients={CLIENTS}", "eval_every=0"]
    if arguments.short:
        experiment += ["data=synthetic", "data.items=500", "rounds=1"]
    else:
        experiment.append("rounds=3")
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        loopback = Loopback(Path(scratch), stack)
        return loopback.report(check(loopback, experiment))


if __name__ == "__main__":
    sys.exit(main())
