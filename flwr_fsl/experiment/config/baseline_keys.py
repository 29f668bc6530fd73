"""Which keys have an effect on a baseline. Runs that agree in those have the same baseline."""

from collections.abc import Mapping
from typing import Any

_WITHOUT_EFFECT = ("protocol", "privacy", "faults", "databases", "strategies", "output_dir")


def affecting(strategy: str, config: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a run's values, by dotted key, that can change this strategy's results."""
    return {key: value for key, value in config.items() if _affects(strategy, key)}


def _affects(strategy: str, key: str) -> bool:
    if strategy == "fsl":
        return True
    if strategy == "unmasked" and key == "protocol.weighting":
        return True
    group = key.partition(".")[0]
    return group not in _WITHOUT_EFFECT
