"""Recovers users' histories from one round's change of the model, with and without privacy.

    python -m experiments.reconstruction gowalla.txt [--users 300] [--epsilon 8]

It uses only what any client sees: the model before the round and after it. A row that one user
alone touches moves along that user's vector, and its bias rises if the user chose it. So rows are
grouped by the direction of their change. A user is *found* if a group has at least five rows whose
bias rose, and nine tenths of those are in that user's history.
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.common import markdown, model, run
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.recsys.dataset import Dataset

# Two rows have moved the same way if the cosine between their changes is above this.
ALIKE = 0.99
# A group needs this many rows, and this share of them in one user's history, to find that user.
FEWEST = 5
PRECISION = 0.9
# A bias that has risen by less than this may only have been rounded.
SMALLEST_RISE = 1e-6


class Recovered(NamedTuple):
    """What one round has given away.

    Attributes:
        users: How many users were found.
        share: The share of a found user's history that was recovered, on average.
        wrong: How many items in the groups of found users are not in their histories.
    """

    users: int
    share: float
    wrong: int


def histories(before: np.ndarray, after: np.ndarray, decay: float) -> list[np.ndarray]:
    """Group the chosen items by the direction in which their rows have moved.

    `before` and `after` are the item table, (items, width), with the bias in its last column.
    `decay` is how much weight decay shrinks a row for each step.
    """
    change = after.astype(np.float64) - before
    rows = np.flatnonzero(change[:, -1] > SMALLEST_RISE)
    vector_changes = change[rows, :-1]
    bias_rises = change[rows, -1:]
    # A first step's gradient on the bias is about one half. So twice the bias's rise is the length
    # of the step, which tells how much the row has decayed.
    decayed = 2 * decay * bias_rises * before[rows, :-1]
    directions = vector_changes + decayed
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    is_free = np.ones(len(rows), bool)
    groups = []
    for position, direction in enumerate(directions):
        if not is_free[position]:
            continue
        is_alike = is_free & (directions @ direction > ALIKE)
        if np.count_nonzero(is_alike) >= FEWEST:
            groups.append(rows[is_alike])
            is_free[is_alike] = False
    return groups


def compare_with_truth(groups: list[np.ndarray], dataset: Dataset) -> Recovered:
    """Match each group to the user who has most of its items, and count those that fit."""
    everyone = dataset.whole()
    history_sizes = np.diff(dataset.offsets)
    share_by_user = defaultdict(float)
    wrong = 0
    for group in groups:
        owners = everyone.owners[np.isin(everyone.history, group)]
        hits_by_user = np.bincount(owners, minlength=1)
        user = int(hits_by_user.argmax())
        hits = int(hits_by_user[user])
        if hits >= PRECISION * len(group):
            share_by_user[user] += hits / history_sizes[user]
            wrong += len(group) - hits
    users = len(share_by_user)
    mean_share = sum(share_by_user.values()) / max(1, users)
    return Recovered(users, mean_share, wrong)


def reconstruct(folder: Path, *overrides: str) -> Recovered:
    """Train one round into `folder`, and recover what the change of the model allows."""
    one_round = ["runtime=local", "strategies=[fsl]", "rounds=1", "eval_every=0", *overrides]
    run(folder, *one_round, quiet=True)
    settings = configuration.load(one_round)
    dataset = load_dataset(settings)
    before = settings.architecture.initial_shared(dataset.items, settings.seed)
    after = model(folder)
    groups = histories(before["item.weight"], after["item.weight"], settings.train.l2)
    return compare_with_truth(groups, dataset)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="interactions, as for data=file")
    parser.add_argument("--users", type=int, default=300)
    parser.add_argument("--epsilon", type=float, default=8.0)
    arguments = parser.parse_args()
    users = arguments.users
    data = ["data=file", f"data.path={arguments.file}", f"data.max_users={users}"]
    data.append(f"clients={users}")
    epsilons = {"none": "null", f"ε = {arguments.epsilon:g}": arguments.epsilon}
    rows = [["Privacy", f"Users found, of {users}", "Share of each history", "Wrong items"]]
    for name, epsilon in epsilons.items():
        with tempfile.TemporaryDirectory(prefix="fsl-") as folder:
            found = reconstruct(Path(folder), *data, f"privacy.epsilon={epsilon}")
        rows.append([name, str(found.users), f"{found.share:.0%}", str(found.wrong)])
    print(markdown(rows))


if __name__ == "__main__":
    main()
