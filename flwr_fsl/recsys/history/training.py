"""Local training: each of a user's items is predicted from the others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.recsys.history.examples import Histories
from flwr_fsl.recsys.history.losses import Batch, Directions, mean_loss, ranking_loss


@dataclass(frozen=True)
class Steps:
    """The settings of local training. `l2` decays the embeddings of a step, and no bias.

    `ranking_share` is the ranking loss's part of the loss, and `damping` is as in `Batch`.
    """

    temperature: float
    embedding_lr: float
    bias_lr: float
    l2: float
    batch_size: int
    epochs: int
    ranking_share: float = 0.0
    rank_temperature: float = 1.0
    damping: float = 0.0


@torch.inference_mode()
def train(
    table: NDArray[np.float32],
    histories: Histories,
    steps: Steps,
    fixed_biases: NDArray[np.float32] | None = None,
) -> float:
    """Run SGD on `table` in place, and return the mean loss of an item.

    `table` is (rows, dim + 1), and holds just the rows in `histories.rows`. With `fixed_biases`,
    (rows,), its own biases are neither used nor changed.
    """
    # A sum on several threads adds in a varying order, which would make runs differ.
    torch.set_num_threads(1)
    embeddings = torch.from_numpy(table[:, :-1])
    if fixed_biases is None:
        biases = torch.from_numpy(table[:, -1])
    else:
        biases = torch.from_numpy(fixed_biases)

    trains_biases = fixed_biases is None
    total_loss = 0.0
    for _ in range(steps.epochs):
        for first_user, end_user in _batches(histories.offsets, steps.batch_size):
            batch = Batch(histories, first_user, end_user, steps.damping)
            total_loss += _step(embeddings, biases, batch, steps, trains_biases)
    return total_loss / max(1, steps.epochs * len(histories.items))


def _batches(offsets: Ints, batch_size: int) -> Iterator[tuple[int, int]]:
    """Ranges of users. Each takes whole users until it has `batch_size` items."""
    users = len(offsets) - 1
    first_user = 0
    while first_user < users:
        end_user = min(users, int(offsets.searchsorted(offsets[first_user] + batch_size)))
        yield first_user, end_user
        first_user = end_user


def _step(
    embeddings: torch.Tensor, biases: torch.Tensor, batch: Batch, steps: Steps, trains_biases: bool
) -> float:
    """Train on one batch, and return the sum of its losses."""
    own_embeddings = embeddings.index_select(dim=0, index=batch.rows)
    own_biases = biases.index_select(dim=0, index=batch.rows)
    rows = Directions(own_embeddings)
    loss = mean_loss(rows.unit, own_biases, batch, steps.temperature)
    if steps.ranking_share > 0:
        second = ranking_loss(rows.unit, own_biases, batch, steps.rank_temperature)
        loss = loss.blended_with(second, share=steps.ranking_share)

    of_embeddings = rows.backward(loss.of_directions).add_(own_embeddings, alpha=steps.l2)
    embeddings.index_add_(dim=0, index=batch.rows, source=of_embeddings.mul_(-steps.embedding_lr))
    if trains_biases:
        biases.index_add_(dim=0, index=batch.rows, source=loss.of_biases.mul_(-steps.bias_lr))
    return loss.total
