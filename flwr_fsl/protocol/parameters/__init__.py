"""The settings that all parties agree on, their defaults and the rules that bind them."""

from flwr_fsl.protocol.parameters.privacy import Privacy
from flwr_fsl.protocol.parameters.system import (
    MAX_CLIENTS,
    MAX_DATABASES,
    Parameters,
    Randomness,
    Weighting,
    differences,
)

__all__ = [
    "MAX_CLIENTS",
    "MAX_DATABASES",
    "Parameters",
    "Privacy",
    "Randomness",
    "Weighting",
    "differences",
]
