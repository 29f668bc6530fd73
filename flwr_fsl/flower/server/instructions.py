"""What goes to the nodes beside the protocol's requests."""

from dataclasses import dataclass, field

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord

from flwr_fsl.flower.calls import HandlerSettings, RunSettings
from flwr_fsl.protocol.messages import Blob


@dataclass
class AppMessage:
    """What a train or evaluate handler gets in its message, apart from the model."""

    message_type: str
    config: ConfigRecord
    records: dict[str, ArrayRecord | ConfigRecord | MetricRecord] = field(default_factory=dict)


@dataclass
class AppMessages:
    """One handler's messages in a round. A node that is not in `by_node` gets `usual`."""

    usual: AppMessage
    by_node: dict[int, AppMessage] = field(default_factory=dict)


@dataclass
class Instructions:
    """All that a run tells its nodes beside the requests. The run keeps it up to date."""

    run_settings: RunSettings
    handler_settings: HandlerSettings
    train: AppMessages
    evaluate: AppMessages
    private: ArrayRecord  # the initial values of the private parameters
    trained: dict[str, int]  # by client, the last committed round that it trained in
    resumed: int  # the last round that was committed before this session
    selected: Blob | None = None  # with privacy, the run's rows
    votes: Blob | None = None  # and their noisy votes
    private_grown_after: int = 0  # the last round before a private array last grew

    def needs_private(self, client: str) -> bool:
        """A client needs the initial private arrays until it has trained all their rows."""
        return bool(self.private) and self.trained.get(client, 0) <= self.private_grown_after
