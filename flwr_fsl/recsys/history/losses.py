"""The two losses: cross-entropies of each of a user's items against all negatives.

Both take `directions`, (rows, dim), which are embeddings of length 1, and `biases`, (rows,). Those
have an entry for each of `batch.rows`. The gradients are written out because autograd's
bookkeeping takes longer than so small a step's arithmetic.
"""

from dataclasses import dataclass

import numpy as np
import torch

from flwr_fsl.recsys.history.examples import Histories

# A vector of zeros is divided by this in place of its length.
_SHORTEST = 1e-12


class Batch:
    """The examples of one step.

    Attributes:
        rows: (items + negatives,) The positions in the table of the users' items, and then those
            of the negatives.
        owners: (items,) The user of each item, counted from the batch's first.
        chosen: (items, negatives) Where a negative does not count, or None if all count.
        weights: (items, 1) The weight of each item's loss, or None if all are 1. It is the number
            of its user's items to the power of −`damping`.
    """

    def __init__(
        self, histories: Histories, first_user: int, end_user: int, damping: float
    ) -> None:
        offsets = histories.offsets[first_user : end_user + 1]
        items = histories.items[offsets[0] : offsets[-1]]
        self._users = end_user - first_user
        lengths = offsets[1:] - offsets[:-1]
        owners = np.repeat(np.arange(self._users), lengths)
        self.rows = torch.from_numpy(np.concatenate([items, histories.negatives]))
        self.owners = torch.from_numpy(owners)
        chosen = histories.chosen[first_user:end_user]
        self.chosen = torch.from_numpy(chosen[owners]) if chosen.any() else None
        self.weights: torch.Tensor | None = None
        if damping > 0:
            weights = lengths[owners, None].astype(np.float32) ** -damping
            self.weights = torch.from_numpy(weights)

    def others(self) -> torch.Tensor:
        """(items, items) Where two different items belong to one user."""
        is_same_user = self.owners[:, None] == self.owners
        return is_same_user.fill_diagonal_(fill_value=False)

    def sums_of_others(self, vectors: torch.Tensor) -> torch.Tensor:
        """For each item, the sum of its user's other items' vectors. Both are (items, dim)."""
        if self._users == 1:
            return vectors.sum(dim=0) - vectors
        totals = vectors.new_zeros(self._users, vectors.shape[1])
        totals.index_add_(dim=0, index=self.owners, source=vectors)
        return totals[self.owners] - vectors


@dataclass(frozen=True)
class Loss:
    """The sum of the items' losses, and the gradients of their weighted sum times the temperature.

    That factor lets one rate suit any temperature.
    """

    total: float
    of_directions: torch.Tensor
    of_biases: torch.Tensor

    def blended_with(self, other: "Loss", share: float) -> "Loss":
        """The weighted mean of two losses, in which `other` has the weight `share`."""
        return Loss(
            total=(1 - share) * self.total + share * other.total,
            of_directions=self.of_directions.lerp(other.of_directions, weight=share),
            of_biases=self.of_biases.lerp(other.of_biases, weight=share),
        )


def mean_loss(
    directions: torch.Tensor, biases: torch.Tensor, batch: Batch, temperature: float
) -> Loss:
    """The loss in which a score is the cosine with the mean of the user's other items."""
    count = len(batch.owners)
    items = directions[:count]
    negatives = directions[count:]
    queries = Directions(batch.sums_of_others(items))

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
    if batch.weights is not None:
        of_item_cosines *= batch.weights
        of_negative_cosines *= batch.weights
    of_queries = (of_negative_cosines @ negatives).addcmul_(of_item_cosines, items)
    # An item is predicted itself, and is a part of the queries for its user's other items.
    of_items = batch.sums_of_others(queries.backward(of_queries))
    of_items.addcmul_(of_item_cosines, queries.unit)
    of_negatives = of_negative_cosines.T @ queries.unit
    of_biases = torch.cat([of_item_cosines[:, 0], of_negative_cosines.sum(dim=0)])
    return Loss(loss, torch.cat([of_items, of_negatives]), of_biases.mul_(temperature))


def ranking_loss(
    directions: torch.Tensor, biases: torch.Tensor, batch: Batch, temperature: float
) -> Loss:
    """The loss in which a score is the one that ranks: log Σ exp over the user's other items."""
    count = len(batch.owners)
    items = directions[:count]
    others = batch.others().double()

    # `terms[i, r]` is what item i adds to exp(score) of row r. At a low temperature, these span
    # more than single precision can hold.
    terms = biases.addmm(items, directions.T, alpha=1 / temperature).double().exp_()
    item_terms = terms[:, :count].mul_(others)
    negative_terms = terms[:, count:]
    if batch.chosen is not None:
        negative_terms.masked_fill_(batch.chosen, 0)
    own = item_terms.sum(dim=0)
    with_negatives = own + others @ negative_terms.sum(dim=1)
    loss = (with_negatives / own).log_().sum().item()

    # From here on, `of_x` is the gradient with respect to x. `terms` becomes that of the cosines.
    of_with_negatives = with_negatives.reciprocal()
    of_own = of_with_negatives - own.reciprocal()
    if batch.weights is not None:
        of_with_negatives *= batch.weights[:, 0]
        of_own *= batch.weights[:, 0]
    item_terms *= of_own
    negative_terms *= (others @ of_with_negatives)[:, None]
    of_cosines = terms.float()
    of_directions = of_cosines.T @ items
    of_directions[:count].addmm_(of_cosines, directions)
    return Loss(loss, of_directions, of_cosines.sum(dim=0).mul_(temperature))


class Directions:
    """Vectors, (count, dim), scaled to length 1."""

    def __init__(self, vectors: torch.Tensor) -> None:
        self._lengths = torch.linalg.vector_norm(vectors, dim=1, keepdim=True).clamp_(min=_SHORTEST)
        self.unit = vectors / self._lengths

    def backward(self, of_unit: torch.Tensor) -> torch.Tensor:
        """The gradient with respect to the vectors, from that with respect to `unit`."""
        along = (of_unit * self.unit).sum(dim=1, keepdim=True)
        return of_unit.addcmul(along, self.unit, value=-1).div_(self._lengths)
