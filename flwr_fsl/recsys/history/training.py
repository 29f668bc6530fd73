"""Local training: each of a user's items is predicted from the mean of the others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import normalize

from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.recsys.history.examples import Histories


@dataclass(frozen=True)
class Steps:
    """The settings of local training. `l2` decays the embeddings of a step, and no bias."""

    temperature: float
    embedding_lr: float
    bias_lr: float
    l2: float
    batch_size: int
    epochs: int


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
            batch = _Batch(histories, first_user, end_user)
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


class _Batch:
    """The examples of one step.

    Attributes:
        rows: (items + negatives,) The positions in the table of the users' items, and then those
            of the negatives.
        owners: (items,) The user of each item, counted from the batch's first.
        chosen: (items, negatives) Where a negative does not count, or None if all count.
    """

    def __init__(self, histories: Histories, first_user: int, end_user: int) -> None:
        offsets = histories.offsets[first_user : end_user + 1]
        items = histories.items[offsets[0] : offsets[-1]]
        self.users = end_user - first_user
        owners = np.repeat(np.arange(self.users), offsets[1:] - offsets[:-1])
        self.rows = torch.from_numpy(np.concatenate([items, histories.negatives]))
        self.owners = torch.from_numpy(owners)
        chosen = histories.chosen[first_user:end_user]
        self.chosen = torch.from_numpy(chosen[owners]) if chosen.any() else None


def _step(
    embeddings: torch.Tensor, biases: torch.Tensor, batch: _Batch, steps: Steps, trains_biases: bool
) -> float:
    """Train on one batch, and return the sum of its losses."""
    own_embeddings = embeddings.index_select(dim=0, index=batch.rows).requires_grad_()
    own_biases = biases.index_select(dim=0, index=batch.rows).requires_grad_()
    loss = _loss(own_embeddings, own_biases, batch, steps.temperature)
    of_embeddings, of_biases = torch.autograd.grad(loss, [own_embeddings, own_biases])

    # The loss is multiplied by the temperature, so that one rate suits any temperature.
    change = of_embeddings.mul_(steps.temperature).add_(own_embeddings.detach(), alpha=steps.l2)
    embeddings.index_add_(dim=0, index=batch.rows, source=change, alpha=-steps.embedding_lr)
    if trains_biases:
        rate = steps.bias_lr * steps.temperature
        biases.index_add_(dim=0, index=batch.rows, source=of_biases, alpha=-rate)
    return loss.item()


def _loss(
    embeddings: torch.Tensor, biases: torch.Tensor, batch: _Batch, temperature: float
) -> torch.Tensor:
    """The cross-entropy of each item against all negatives, summed over the items.

    `embeddings` and `biases` have an entry for each of `batch.rows`.
    """
    sizes = [len(batch.owners), len(batch.rows) - len(batch.owners)]
    items, negatives = normalize(embeddings).split_with_sizes(sizes)
    item_biases, negative_biases = biases.split_with_sizes(sizes)

    totals = items.new_zeros(batch.users, items.shape[1]).index_add(0, batch.owners, items)
    others = totals.index_select(dim=0, index=batch.owners) - items
    queries = normalize(others) / temperature

    item_scores = (queries * items).sum(dim=1) + item_biases
    negative_scores = torch.addmm(negative_biases, queries, negatives.T)
    if batch.chosen is not None:
        negative_scores = negative_scores.masked_fill(batch.chosen, -torch.inf)
    scores = torch.cat([item_scores.unsqueeze(dim=1), negative_scores], dim=1)
    return -scores.log_softmax(dim=1)[:, 0].sum()
