"""The clients of one round."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass
class Participants:
    """The clients of one round, and what the attempts so far have shown of them."""

    invited: list[str]
    trained: set[str] = field(default_factory=set)  # they need no second read
    undecided: Counter[str] = field(default_factory=Counter)
    routers: set[str] = field(default_factory=set)
    unfit: set[str] = field(default_factory=set)  # what they routed did not arrive
    withheld: bool = False  # whether an answer was kept out of a sum for privacy's sake

    def without(self, clients: Iterable[str]) -> None:
        gone = set(clients)
        self.invited = [client for client in self.invited if client not in gone]
