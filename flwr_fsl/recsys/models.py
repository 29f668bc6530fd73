"""Matrix factorisation and NeuMF in torch: scoring, and local training with the BPR loss."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import linear, relu, softplus

from flwr_fsl.recsys.architecture import Architecture, Weights
from flwr_fsl.recsys.negatives import Triples


class Schedule(Protocol):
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


def _score(model: Architecture, w: Mapping[str, torch.Tensor]) -> torch.Tensor:
    """User rows are (users, 1, width) and item rows (users or 1, items, width)."""
    user, item = w["user.weight"], w["item.weight"]
    if model.name == "neumf":
        user = user * w["gmf_output.weight"]
    scores = (user @ item[..., :-1].mT).squeeze(1) + item[..., -1]
    if model.name == "neumf":
        for_user, for_item = torch.split(w["hidden.weight"], model.dim, dim=1)
        hidden = linear(w["user_mlp.weight"], for_user, w["hidden.bias"])
        hidden = relu(hidden + linear(w["item_mlp.weight"], for_item))
        scores = (
            scores + relu(linear(hidden, w["top.weight"], w["top.bias"])) @ w["mlp_output.weight"]
        )
    return scores


def score_all(model: Architecture, weights: Weights, users: slice) -> NDArray[np.float32]:
    """These users' scores of all item rows in `weights`: (users, rows)."""
    tensors = {name: torch.from_numpy(array) for name, array in weights.items()}
    tensors |= {name: tensors[name][users, None] for name in model.private}
    tensors |= {name: tensors[name][None] for name in model.tables}
    return _score(model, tensors).numpy()


def train(model: Architecture, weights: Weights, triples: Triples, schedule: Schedule) -> float:
    """SGD in place, on item tables that hold just `triples.rows`. Returns the mean loss.

    Only the rows of a batch are updated and decayed, so no other row changes.
    """
    # The order of a threaded sum varies, and the model must not.
    torch.set_num_threads(1)
    tensors = {name: torch.from_numpy(array) for name, array in weights.items()}
    rates = dict.fromkeys(model.private, schedule.user_lr) | dict.fromkeys(
        model.tables, schedule.item_lr
    )
    total = 0.0
    for users, items in zip(
        torch.split(torch.from_numpy(triples.users), schedule.batch_size),
        torch.split(torch.from_numpy(triples.items).flatten(), 2 * schedule.batch_size),
        strict=True,
    ):
        index = dict.fromkeys(model.private, users) | dict.fromkeys(model.tables, items)
        values = {
            name: tensor.index_select(0, index[name]) if name in index else tensor
            for name, tensor in tensors.items()
        }
        batch = {name: value.detach() for name, value in values.items()}
        batch |= {name: batch[name].unsqueeze(1) for name in model.private}
        batch |= {
            name: batch[name].view(len(users), 2, width) for name, width in model.tables.items()
        }
        for tensor in batch.values():
            tensor.requires_grad_()
        positive, negative = _score(model, batch).unbind(1)
        loss = softplus(negative - positive).sum()
        gradients = torch.autograd.grad(loss, list(batch.values()))
        total += loss.item()
        for (name, used), gradient in zip(values.items(), gradients, strict=True):
            if name in index:
                step = gradient.reshape_as(used).add(used, alpha=schedule.l2)
                tensors[name].index_add_(0, index[name], step, alpha=-rates[name])
            else:
                tensors[name].sub_(gradient, alpha=schedule.dense_lr)
    return total / max(1, len(triples.users))
