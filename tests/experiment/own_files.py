"""Runs of the built-in apps in which each client has a file of its own."""

import json

import numpy as np

from flwr_fsl.experiment.client_app import app
from flwr_fsl.experiment.comparison import run_experiment
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.results.outputs import Outputs
from tests.apps import TappedGrid

# A user likes only items of one taste, which are "a0" to "a9" or "b0" to "b9".
TASTES = "ab"
ITEMS = [f"{taste}{number}" for taste in TASTES for number in range(10)]
USERS_OF_A_CLIENT = 6
ITEMS_OF_A_USER = 6


def interactions_of(client):
    """Rows of a user, an item and a time. The user "user-1-a2" is client 1's, and likes "a"."""
    rng = np.random.default_rng(client)
    rows = []
    for number in range(USERS_OF_A_CLIENT):
        taste = TASTES[number % len(TASTES)]
        for time, item in enumerate(rng.choice(10, ITEMS_OF_A_USER, replace=False)):
            rows.append((f"user-{client}-{taste}{number}", f"{taste}{item}", time))
    return rows


class Shops:
    """A catalogue, some clients' files and state folders, and one run's folder."""

    def __init__(self, path, clients=3):
        path.mkdir(exist_ok=True)
        self.path = path
        self.catalogue = path / "items.txt"
        self.catalogue.write_text("\n".join(ITEMS) + "\n")
        self.configs = []
        self.said = []
        for client in range(clients):
            self.write(client, interactions_of(client))
            files = {"fsl-data": str(self.file(client)), "fsl-state": str(self.state(client))}
            self.configs.append({"partition-id": client, **files})

    def file(self, client):
        return self.path / f"client-{client}.csv"

    def state(self, client):
        return self.path / f"client-{client}"

    def write(self, client, rows):
        lines = ["user,item,time", *(",".join(map(str, row)) for row in rows)]
        self.file(client).write_text("\n".join(lines) + "\n")

    def grid(self, client_app=app):
        return TappedGrid(client_app, self.configs)

    def train(self, *overrides, grid=None):
        """Start or resume the run, and return FSL's part of the summary."""
        usual = ["data=catalogue", f"data.path={self.catalogue}", "strategies=[fsl]", "clients=3"]
        usual += ["rounds=2", "eval_every=0", "model.dim=4", "resume=true"]
        settings = configuration.load([*usual, f"output_dir={self.path / 'run'}", *overrides])
        run_experiment(grid or self.grid(), settings, self.said.append)
        return json.loads((self.path / "run/summary.json").read_text())["fsl"]

    @property
    def outputs(self):
        return Outputs(self.path / "run")

    def table(self):
        return self.outputs.model("fsl")["item.weight"]
