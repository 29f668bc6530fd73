"""Secure federated submodel learning for Flower.

The names below are the public API. Every module beneath this one is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flwr_fsl.errors import FSLError, InputError, RunStoppedError

if TYPE_CHECKING:
    from flwr_fsl.federation.sealed_model import open_sealed
    from flwr_fsl.flower.grids import LocalGrid
    from flwr_fsl.flower.node.mod import FSLMod
    from flwr_fsl.flower.node.private_arrays import private_arrays
    from flwr_fsl.flower.server.rounds import RoundReport
    from flwr_fsl.flower.server.strategy import FSL
    from flwr_fsl.protocol.parameters import Privacy

__all__ = [
    "FSL",
    "FSLError",
    "FSLMod",
    "InputError",
    "LocalGrid",
    "Privacy",
    "RoundReport",
    "RunStoppedError",
    "open_sealed",
    "private_arrays",
]

# These names are loaded on first use, so that the command line starts without Flower.
_MODULES = {
    "FSL": "flower.server.strategy",
    "FSLMod": "flower.node.mod",
    "LocalGrid": "flower.grids",
    "RoundReport": "flower.server.rounds",
    "Privacy": "protocol.parameters",
    "open_sealed": "federation.sealed_model",
    "private_arrays": "flower.node.private_arrays",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"flwr_fsl.{_MODULES[name]}")
    return getattr(module, name)
