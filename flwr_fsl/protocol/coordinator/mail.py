"""The envelopes of one attempt, sorted by receiver. The coordinator opens none."""

from collections.abc import Iterable

from flwr_fsl.protocol.coordinator.outcomes import Outcomes
from flwr_fsl.protocol.messages import Envelope, EnvelopeKind


class Mail:
    def __init__(self) -> None:
        self._boxes: dict[tuple[str, EnvelopeKind], dict[str, Envelope]] = {}

    def collect(self, outcomes: Outcomes) -> None:
        for sender, outcome in outcomes.items():
            for envelope in outcome.outbox:
                if envelope.sender == sender:
                    for receiver in envelope.receivers:
                        self._boxes.setdefault((receiver, envelope.kind), {})[sender] = envelope

    def drop(self, step: EnvelopeKind) -> None:
        self._boxes = {key: box for key, box in self._boxes.items() if key[1] is not step}

    def to(
        self, receiver: str, *steps: EnvelopeKind, of: Iterable[str] | None = None
    ) -> tuple[Envelope, ...]:
        """The receiver's envelopes of these steps, from all senders or only those named."""
        senders = None if of is None else set(of)
        return tuple(
            envelope.only_for(receiver)
            for step in steps
            for sender, envelope in self._boxes.get((receiver, step), {}).items()
            if senders is None or sender in senders
        )
