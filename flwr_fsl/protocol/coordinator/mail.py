"""The envelopes of one attempt, sorted by receiver. The coordinator opens none."""

from collections.abc import Iterable
from typing import NamedTuple

from flwr_fsl.protocol.coordinator.outcomes import Outcomes
from flwr_fsl.protocol.messages import Envelope, EnvelopeKind


class Mail:
    def __init__(self) -> None:
        # There is a box for each receiver and kind. It holds each sender's newest envelope.
        self._boxes: dict[tuple[str, EnvelopeKind], dict[str, Envelope]] = {}

    def collect(self, outcomes: Outcomes) -> None:
        """Take in what these parties sent. An envelope in another party's name is dropped."""
        for sender, outcome in outcomes.items():
            for envelope in outcome.outbox:
                if envelope.sender != sender:
                    continue
                for position, receiver in enumerate(envelope.receivers):
                    box = self._boxes.setdefault((receiver, envelope.kind), {})
                    box[sender] = envelope.only_for_position(position)

    def drop(self, kind: EnvelopeKind) -> None:
        for receiver, held in list(self._boxes):
            if held is kind:
                del self._boxes[receiver, held]

    def move(self, kind: EnvelopeKind, other: "Mail") -> None:
        """Hand all envelopes of this kind over to another mail."""
        for (receiver, held), box in self._boxes.items():
            if held is kind:
                other._boxes.setdefault((receiver, kind), {}).update(box)
        self.drop(kind)

    def to(
        self, receiver: str, *kinds: EnvelopeKind, of: Iterable[str] | None = None
    ) -> tuple[Envelope, ...]:
        """The receiver's envelopes of these kinds: from all senders, or only from those in `of`."""
        senders = None if of is None else set(of)
        found = []
        for kind in kinds:
            box = self._boxes.get((receiver, kind), {})
            for sender, envelope in box.items():
                if senders is None or sender in senders:
                    found.append(envelope)
        return tuple(found)


class EarlyQueries(NamedTuple):
    """The queries that came with a union's answers. Only these dealers can open them."""

    dealers: tuple[tuple[int, ...], ...]
    mail: Mail
