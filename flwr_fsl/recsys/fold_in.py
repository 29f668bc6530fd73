"""Fits vectors for users whom training has not seen, against item rows that stay as they are."""

import math
from dataclasses import dataclass

import numpy as np

from flwr_fsl.recsys import models, negatives
from flwr_fsl.recsys.architecture import Architecture, Weights
from flwr_fsl.recsys.dataset import Ints, Shard

# A user's history is gone through as often as it takes to give about so many examples.
_TRIPLES = 1024


@dataclass(frozen=True)
class _OnlyTheUser:
    """A schedule of training in which no shared array moves."""

    user_lr: float = 0.05
    item_lr: float = 0
    dense_lr: float = 0
    l2: float = 0.01
    batch_size: int = 16


def fit_user(model: Architecture, shared: Weights, user: Shard, selected: Ints | None) -> Weights:
    """The private arrays, each (1, width), of a shard's one user. They start from zeros.

    With privacy, `selected` has the items that were trained, and no others are used.
    """
    epochs = math.ceil(_TRIPLES / len(user.history))
    triples = negatives.draw(
        user, seed=0, round=0, client=0, epochs=epochs, pool=0, selected=selected
    )
    vectors = {name: np.zeros((1, width), np.float32) for name, width in model.private.items()}
    if len(triples.users):
        own_rows = {name: shared[name][triples.rows] for name in model.tables}
        models.train(model, shared | own_rows | vectors, triples, _OnlyTheUser())
    return vectors
