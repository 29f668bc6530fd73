"""Recovers users' histories from one round's change of the model, with and without privacy.

    python -m experiments.reconstruction gowalla.txt [--users 300] [--epsilon 8]

It uses only what any client sees: the model before the round and after it. A row that one user
alone touches moves along that user's vector, and its bias rises if the user chose it. So rows are
grouped by the direction of their change. A user is *found* if a group has at least five rows whose
bias rose, and nine tenths of those are in that user's history.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.common import markdown, model, run
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.data import load_dataset

ALIKE, FEWEST, PRECISION = 0.99, 5, 0.9


class Recovered(NamedTuple):
    users: int
    share: float  # of a found user's history, on average
    wrong: int  # items in the groups of found users


def histories(before: np.ndarray, after: np.ndarray, decay: float) -> list[np.ndarray]:
    """The groups of chosen items. `decay` is how much weight decay shrinks a row for each step."""
    change = after.astype(np.float64) - before
    rows = np.flatnonzero(change[:, -1] > 1e-6)
    # A first step has a gradient of about one half, so the bias tells how much the row has decayed.
    directions = change[rows, :-1] + 2 * decay * change[rows, -1:] * before[rows, :-1]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    free, groups = np.ones(len(rows), bool), []
    for first, direction in enumerate(directions):
        if free[first] and (alike := free & (directions @ direction > ALIKE)).sum() >= FEWEST:
            groups.append(rows[alike])
            free &= ~alike
    return groups


def reconstruct(folder: Path, *overrides: str) -> Recovered:
    fixed = "runtime=local", "strategies=[fsl]", "rounds=1", "eval_every=0", *overrides
    run(folder, *fixed, quiet=True)
    settings = configuration.load(fixed)
    dataset = load_dataset(settings)
    everyone = dataset.shard(0, 1)
    before = settings.architecture.initial_shared(dataset.items, settings.seed)["item.weight"]
    found, wrong = {}, 0
    for group in histories(before, model(folder)["item.weight"], settings.train.l2):
        hits = np.bincount(everyone.owners[np.isin(everyone.history, group)], minlength=1)
        if hits[user := int(hits.argmax())] >= PRECISION * len(group):
            found[user] = found.get(user, 0) + hits[user] / np.diff(dataset.offsets)[user]
            wrong += len(group) - int(hits[user])
    return Recovered(len(found), sum(found.values()) / max(1, len(found)), wrong)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="interactions, as for data=file")
    parser.add_argument("--users", type=int, default=300)
    parser.add_argument("--epsilon", type=float, default=8.0)
    arguments = parser.parse_args()
    users = arguments.users
    data = "data=file", f"data.path={arguments.file}", f"data.max_users={users}", f"clients={users}"
    rows = [["Privacy", f"Users found, of {users}", "Share of each history", "Wrong items"]]
    for name, epsilon in ("none", "null"), (f"ε = {arguments.epsilon:g}", arguments.epsilon):
        with tempfile.TemporaryDirectory(prefix="fsl-") as folder:
            found = reconstruct(Path(folder), *data, f"privacy.epsilon={epsilon}")
        rows.append([name, str(found.users), f"{found.share:.0%}", str(found.wrong)])
    print(markdown(rows))


if __name__ == "__main__":
    main()
