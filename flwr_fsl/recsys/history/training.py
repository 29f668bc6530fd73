"""Local training: each of a user's items is predicted from the mean of the others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.recsys.history.examples import Histories

# A vector of zeros is divided by this in place of its length.
_SHORTEST = 1e-12


@dataclass(frozen=True)
class Steps:
    """The settings of local training. `l2` decays the embeddings of a step, and no bias."""

    temperature: float
    embedding_lr: float
    bias_lr: float
    l2: float
    batch_size: int
    epochs: int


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
        self._users = end_user - first_user
        owners = np.repeat(np.arange(self._users), offsets[1:] - offsets[:-1])
        self.rows = torch.from_numpy(np.concatenate([items, histories.negatives]))
        self.owners = torch.from_numpy(owners)
        chosen = histories.chosen[first_user:end_user]
        self.chosen = torch.from_numpy(chosen[owners]) if chosen.any() else None

    def sums_of_others(self, vectors: torch.Tensor) -> torch.Tensor:
        """For each item, the sum of its user's other items' vectors. Both are (items, dim)."""
        if self._users == 1:
            return vectors.sum(dim=0) - vectors
        totals = vectors.new_zeros(self._users, vectors.shape[1])
        totals.index_add_(dim=0, index=self.owners, source=vectors)
        return totals[self.owners] - vectors


def _step(
    embeddings: torch.Tensor, biases: torch.Tensor, batch: _Batch, steps: Steps, trains_biases: bool
) -> float:
    """Train on one batch, and return the sum of its losses."""
    own_embeddings = embeddings.index_select(dim=0, index=batch.rows)
    own_biases = biases.index_select(dim=0, index=batch.rows)
    loss, of_embeddings, of_biases = _loss_and_gradients(
        own_embeddings, own_biases, batch, steps.temperature
    )
    of_embeddings.add_(own_embeddings, alpha=steps.l2)
    embeddings.index_add_(dim=0, index=batch.rows, source=of_embeddings.mul_(-steps.embedding_lr))
    if trains_biases:
        biases.index_add_(dim=0, index=batch.rows, source=of_biases.mul_(-steps.bias_lr))
    return loss


def _loss_and_gradients(
    embeddings: torch.Tensor, biases: torch.Tensor, batch: _Batch, temperature: float
) -> tuple[float, torch.Tensor, torch.Tensor]:
    """The cross-entropy of each item against all negatives, summed over the items.

    `embeddings`, `biases` and their gradients have an entry for each of `batch.rows`. The gradients
    are those of the loss times the temperature, so that one rate suits any temperature. They are
    written out because autograd's bookkeeping takes longer than so small a step's arithmetic.
    """
    count = len(batch.owners)
    rows = _Directions(embeddings)
    items = rows.unit[:count]
    negatives = rows.unit[count:]
    queries = _Directions(batch.sums_of_others(items))

    # `scores` is (items, 1 + negatives), with each item's own score first.
    item_cosines = (queries.unit * items).sum(dim=1, keepdim=True)
    item_scores = biases[:count, None].add(item_cosines, alpha=1 / temperature)
    negative_scores = biases[count:].addmm(queries.unit, negatives.T, alpha=1 / temperature)
    if batch.chosen is not None:
        negative_scores.masked_fill_(batch.chosen, -torch.inf)
    scores = torch.cat([item_scores, negative_scores], dim=1)
    loss = -scores.log_softmax(dim=1)[:, 0].sum().item()

    # From here on, `of_x` is the gradient with respect to x.
    chances = scores.softmax(dim=1)
    of_item_cosines = chances[:, :1] - 1
    of_negative_cosines = chances[:, 1:]
    of_queries = (of_negative_cosines @ negatives).addcmul_(of_item_cosines, items)
    # An item is predicted itself, and is a part of the queries for its user's other items.
    of_items = batch.sums_of_others(queries.backward(of_queries))
    of_items.addcmul_(of_item_cosines, queries.unit)
    of_negatives = of_negative_cosines.T @ queries.unit
    of_embeddings = rows.backward(torch.cat([of_items, of_negatives]))
    of_biases = torch.cat([of_item_cosines[:, 0], of_negative_cosines.sum(dim=0)])
    return loss, of_embeddings, of_biases.mul_(temperature)


class _Directions:
    """Vectors, (count, dim), scaled to length 1."""

    def __init__(self, vectors: torch.Tensor) -> None:
        self._lengths = torch.linalg.vector_norm(vectors, dim=1, keepdim=True).clamp_(min=_SHORTEST)
        self.unit = vectors / self._lengths

    def backward(self, of_unit: torch.Tensor) -> torch.Tensor:
        """The gradient with respect to the vectors, from that with respect to `unit`."""
        along = (of_unit * self.unit).sum(dim=1, keepdim=True)
        return of_unit.addcmul(along, self.unit, value=-1).div_(self._lengths)
