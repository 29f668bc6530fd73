"""Matrix factorisation and NeuMF in torch: scoring, and local training with the BPR loss."""

from collections.abc import Mapping
from typing import Protocol, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import linear, relu, softplus

from flwr_fsl.recsys.architecture import Architecture, Weights
from flwr_fsl.recsys.negatives import ITEMS_PER_TRIPLE, Triples

_Tensors: TypeAlias = dict[str, torch.Tensor]


class Schedule(Protocol):
    """The settings of local training: three learning rates, the weight decay and the batch size."""

    @property
    def user_lr(self) -> float: ...
    @property
    def item_lr(self) -> float: ...
    @property
    def dense_lr(self) -> float: ...
    @property
    def l2(self) -> float: ...
    @property
    def batch_size(self) -> int: ...


def score_all(model: Architecture, weights: Weights, users: slice) -> NDArray[np.float32]:
    """These users' scores of all item rows in `weights`: (users, rows)."""
    tensors = _as_tensors(weights)
    for name in model.private:
        tensors[name] = tensors[name][users].unsqueeze(dim=1)
    for name in model.tables:
        tensors[name] = tensors[name].unsqueeze(dim=0)
    return _score(model, tensors).numpy()


def train(model: Architecture, weights: Weights, triples: Triples, schedule: Schedule) -> float:
    """Run SGD on `weights` in place, and return the mean loss.

    The item tables in `weights` must hold just the rows in `triples.rows`. Only the rows of a
    batch are updated and decayed, so no other row changes.
    """
    # A sum on several threads adds in a varying order, which would make runs differ.
    torch.set_num_threads(1)
    tensors = _as_tensors(weights)
    all_users = torch.from_numpy(triples.users)
    all_items = torch.from_numpy(triples.items).flatten()
    user_batches = torch.split(all_users, schedule.batch_size)
    item_batches = torch.split(all_items, ITEMS_PER_TRIPLE * schedule.batch_size)
    total_loss = 0.0
    for users, items in zip(user_batches, item_batches, strict=True):
        total_loss += _step(model, tensors, users, items, schedule)
    return total_loss / max(1, len(triples.users))


def _as_tensors(weights: Weights) -> _Tensors:
    """Tensors that share their memory with the arrays."""
    return {name: torch.from_numpy(array) for name, array in weights.items()}


def _step(
    model: Architecture,
    tensors: _Tensors,
    users: torch.Tensor,
    items: torch.Tensor,
    schedule: Schedule,
) -> float:
    """Train on one batch, and return the sum of its losses.

    `users` is (batch,). `items` is (2 × batch,), with each triple's positive before its negative.
    """
    user_rows = {name: tensors[name].index_select(dim=0, index=users) for name in model.private}
    item_rows = {name: tensors[name].index_select(dim=0, index=items) for name in model.tables}

    # The gradient is taken for the batch's rows alone, so its cost is the same for any table.
    inputs = {}
    for name, tensor in tensors.items():
        if name in user_rows:
            value = user_rows[name].unsqueeze(dim=1)
        elif name in item_rows:
            value = item_rows[name].view(len(users), ITEMS_PER_TRIPLE, tensor.shape[1])
        else:
            value = tensor
        inputs[name] = value.detach().requires_grad_()
    positive, negative = _score(model, inputs).unbind(dim=1)
    loss = softplus(negative - positive).sum()
    gradients = torch.autograd.grad(loss, list(inputs.values()))

    for (name, tensor), gradient in zip(tensors.items(), gradients, strict=True):
        if name in user_rows:
            change = _with_decay(gradient, user_rows[name], schedule.l2)
            tensor.index_add_(dim=0, index=users, source=change, alpha=-schedule.user_lr)
        elif name in item_rows:
            change = _with_decay(gradient, item_rows[name], schedule.l2)
            tensor.index_add_(dim=0, index=items, source=change, alpha=-schedule.item_lr)
        else:
            tensor.sub_(gradient, alpha=schedule.dense_lr)
    return loss.item()


def _with_decay(gradient: torch.Tensor, rows: torch.Tensor, l2: float) -> torch.Tensor:
    """The gradient of these rows plus their weight decay, in the shape of `rows`."""
    return gradient.reshape_as(rows).add(rows, alpha=l2)


def _score(model: Architecture, tensors: Mapping[str, torch.Tensor]) -> torch.Tensor:
    """Each user's score of each item: (users, items).

    A user table is (users, 1, width). An item table is (users, items, width), or
    (1, items, width) if all users score the same items.
    """
    user_vectors = tensors["user.weight"]
    item_rows = tensors["item.weight"]
    if model.name == "neumf":
        user_vectors = user_vectors * tensors["gmf_output.weight"]
    item_vectors = item_rows[..., :-1]
    products = (user_vectors @ item_vectors.mT).squeeze(dim=1)
    item_biases = item_rows[..., -1]
    scores = products + item_biases
    if model.name == "neumf":
        scores = scores + _network_score(model, tensors)
    return scores


def _network_score(model: Architecture, tensors: Mapping[str, torch.Tensor]) -> torch.Tensor:
    """The term that NeuMF's network adds to the scores: (users, items)."""
    # The first layer takes a user's vector joined to an item's. Applying its two halves apart
    # gives the same result, and needs no copy of the user's vector for each item.
    for_user, for_item = torch.split(tensors["hidden.weight"], model.dim, dim=1)
    from_user = linear(tensors["user_mlp.weight"], for_user, tensors["hidden.bias"])
    hidden = relu(from_user + linear(tensors["item_mlp.weight"], for_item))
    top = relu(linear(hidden, tensors["top.weight"], tensors["top.bias"]))
    return top @ tensors["mlp_output.weight"]
