"""What goes to the nodes beside the protocol's requests."""

from dataclasses import dataclass, field

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord

from flwr_fsl.flower.calls import HandlerSettings, RunSettings
from flwr_fsl.protocol.messages import Blob


@dataclass
class AppMessage:
    """All of a handler's message but the model."""

    message_type: str
    config: ConfigRecord
    records: dict[str, ArrayRecord | ConfigRecord | MetricRecord] = field(default_factory=dict)


@dataclass
class AppMessages:
    usual: AppMessage
    by_node: dict[int, AppMessage] = field(default_factory=dict)


@dataclass
class Instructions:
    run_settings: RunSettings
    handler_settings: HandlerSettings
    train: AppMessages
    evaluate: AppMessages
    private: ArrayRecord  # the initial values of the private parameters
    trained: dict[str, int]  # the last committed round of each client
    resumed: int  # the last round that was committed before this session
    selected: Blob | None = None  # with privacy, the run's rows
