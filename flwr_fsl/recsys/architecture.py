"""The built-in models' parameters. This needs no torch, so a server can do without it."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Weights: TypeAlias = dict[str, NDArray[np.float32]]

_SPREAD = 0.1
_SHARED_STREAM, _PRIVATE_STREAM = 3, 4


@dataclass(frozen=True)
class Architecture:
    name: Literal["mf", "neumf"]
    dim: int

    @property
    def tables(self) -> dict[str, int]:
        """The item tables' widths. An item's bias is the last column of the first."""
        extra = {"item_mlp.weight": self.dim} if self.name == "neumf" else {}
        return {"item.weight": self.dim + 1, **extra}

    @property
    def private(self) -> dict[str, int]:
        """The widths of the user tables."""
        extra = {"user_mlp.weight": self.dim} if self.name == "neumf" else {}
        return {"user.weight": self.dim, **extra}

    @property
    def dense(self) -> dict[str, tuple[int, ...]]:
        if self.name == "mf":
            return {}
        dim, half = self.dim, max(1, self.dim // 2)
        return {
            "hidden.weight": (dim, 2 * dim),
            "hidden.bias": (dim,),
            "top.weight": (half, dim),
            "top.bias": (half,),
            "mlp_output.weight": (half,),
            "gmf_output.weight": (dim,),
        }

    def shapes(self, items: int) -> dict[str, tuple[int, ...]]:
        return {**{name: (items, width) for name, width in self.tables.items()}, **self.dense}

    def initial_shared(self, items: int, seed: int) -> Weights:
        weights = _normal(self.shapes(items), [seed, _SHARED_STREAM])
        weights["item.weight"][:, -1] = 0
        if self.name == "neumf":
            # He's initialisation, so that the tower passes a gradient from the start.
            for name, shape in self.dense.items():
                weights[name] *= 0 if name.endswith("bias") else (2 / shape[-1]) ** 0.5 / _SPREAD
            weights["gmf_output.weight"][:] = 1
        return weights

    def initial_private(self, users: int, seed: int, client: int) -> Weights:
        shapes = {name: (users, width) for name, width in self.private.items()}
        return _normal(dict(shapes), [seed, _PRIVATE_STREAM, client])


def _normal(shapes: dict[str, tuple[int, ...]], stream: list[int]) -> Weights:
    rng = np.random.default_rng(stream)
    weights = {name: rng.standard_normal(shape, np.float32) for name, shape in shapes.items()}
    for array in weights.values():
        array *= _SPREAD
    return weights
