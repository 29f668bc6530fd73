"""The built-in models' parameters. This needs no torch, so a server can do without it."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

# A model's arrays, by name.
Weights: TypeAlias = dict[str, NDArray[np.float32]]
_Shapes: TypeAlias = dict[str, tuple[int, ...]]
ModelName: TypeAlias = Literal["mf", "neumf", "history"]

# Every model has this table. A row is an item's vector, and then its bias.
ITEM_TABLE = "item.weight"

# The standard deviation of an embedding's initial values.
_SPREAD = 0.1
# Each use of a run's seed in this package has its own stream number, so that they are independent.
_SHARED_STREAM = 3
_PRIVATE_STREAM = 4


@dataclass(frozen=True)
class Architecture:
    """A built-in model: matrix factorisation, NeuMF, or the history model.

    NeuMF adds a small network to the first, and the history model has no user vectors.
    `dim` is the length of a user's or an item's vector.
    """

    name: ModelName
    dim: int

    @property
    def tables(self) -> dict[str, int]:
        """The widths of the item tables. An item's bias is the last column of `item.weight`."""
        widths = {ITEM_TABLE: self.dim + 1}
        if self.name == "neumf":
            widths["item_mlp.weight"] = self.dim
        return widths

    @property
    def private(self) -> dict[str, int]:
        """The widths of the user tables, which stay on the clients."""
        if self.name == "history":
            return {}
        widths = {"user.weight": self.dim}
        if self.name == "neumf":
            widths["user_mlp.weight"] = self.dim
        return widths

    @property
    def dense(self) -> _Shapes:
        """The shapes of the arrays that every client trains in full."""
        if self.name != "neumf":
            return {}
        dim = self.dim
        half = max(1, dim // 2)
        return {
            "hidden.weight": (dim, 2 * dim),
            "hidden.bias": (dim,),
            "top.weight": (half, dim),
            "top.bias": (half,),
            "mlp_output.weight": (half,),
            "gmf_output.weight": (dim,),
        }

    def shapes(self, items: int) -> _Shapes:
        """The shapes of all shared arrays, for a catalogue of this many items."""
        tables: _Shapes = {name: (items, width) for name, width in self.tables.items()}
        return tables | self.dense

    def initial_shared(self, items: int, seed: int) -> Weights:
        """The untrained item tables and dense arrays. All biases start at zero."""
        weights = _normal(self.shapes(items), [seed, _SHARED_STREAM])
        weights[ITEM_TABLE][:, -1] = 0
        if self.name == "neumf":
            self._scale_dense(weights)
        return weights

    def initial_private(self, users: int, seed: int, client: int) -> Weights:
        """The untrained user tables of a client that has this many users."""
        if not self.private:
            return {}
        shapes: _Shapes = {name: (users, width) for name, width in self.private.items()}
        return _normal(shapes, [seed, _PRIVATE_STREAM, client])

    def _scale_dense(self, weights: Weights) -> None:
        """Apply He's initialisation, so that the network passes a gradient from the start."""
        for name, shape in self.dense.items():
            if name.endswith("bias"):
                weights[name] *= 0
            else:
                inputs = shape[-1]
                weights[name] *= (2 / inputs) ** 0.5 / _SPREAD
        # With ones here, NeuMF's first term starts as plain matrix factorisation.
        weights["gmf_output.weight"][:] = 1


def _normal(shapes: _Shapes, stream: list[int]) -> Weights:
    """Arrays of these shapes, with normal values whose standard deviation is `_SPREAD`."""
    rng = np.random.default_rng(stream)
    weights = {name: rng.standard_normal(shape, np.float32) for name, shape in shapes.items()}
    for array in weights.values():
        array *= _SPREAD
    return weights
