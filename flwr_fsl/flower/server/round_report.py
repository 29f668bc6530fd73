"""What the strategy's callback gets."""

from dataclasses import dataclass
from typing import Any

from flwr.app import MetricRecord


@dataclass(frozen=True)
class RoundReport:
    """One round, after its evaluation. Metrics that the round does not have are None."""

    round: int
    train_metrics: MetricRecord | None
    evaluate_metrics: MetricRecord | None  # from the clients
    server_metrics: MetricRecord | None  # from evaluate_fn
    costs: dict[str, Any]  # as in `FSL.costs`
    events: dict[str, Any]  # as `FSL.events`, so counted since the run began
