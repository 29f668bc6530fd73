"""What both forms of `flwr-fsl recommend` share: from a user's scores to the printed table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.results import display
from flwr_fsl.recsys.dataset import Dataset, Ints


def user_index(dataset: Dataset, user: str) -> int:
    if user not in dataset.user_ids:
        raise InputError(
            f"The run has no user {user!r}. Give an id as the data spells it, such as "
            f"{dataset.user_ids[0]!r}."
        )
    return dataset.user_ids.index(user)


def top_rows(
    scores: NDArray[Any], seen: Ints, selected: Ints | None, item_ids: Sequence[str], top: int
) -> list[list[str]]:
    """The id and the score of a user's best unseen items. `scores` is (items,), and is changed."""
    ranked = np.argsort(-scores, kind="stable")
    if selected is not None:
        # With privacy only the selected rows were trained, so all other items come last.
        unselected = ~np.isin(ranked, selected)
        scores[ranked[unselected]] = -np.inf
        ranked = ranked[np.argsort(unselected, kind="stable")]
    unseen = ranked[~np.isin(ranked, seen)]
    return [[printable(item_ids[item]), f"{scores[item]:.3f}"] for item in unseen[:top].tolist()]


def print_table(rows: list[list[str]], headings: Sequence[str] = ("item", "score")) -> None:
    if not rows:
        print("This user has seen every item.")
        return
    print("\n".join(display.table([headings, *rows], left=len(headings) - 1)))


def printable(text: str) -> str:
    return text if text.isprintable() else repr(text)
