"""What a subclass of the strategy may override, and how its `configure_*` methods are heard.

An override builds Flower messages, as it would for FedAvg. They are never sent. Their nodes become
the round's clients, and their type and records travel with the protocol's own messages.
"""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NoReturn

from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from flwr_fsl.errors import InputError
from flwr_fsl.flower.server.instructions import AppMessage, AppMessages
from flwr_fsl.flower.server.options import RecordKeys

# An *offer* draws FSL's own sample for a round, and returns its node ids.
Offer = Callable[[], list[int]]

# This is set while an override runs, so that its call of `super()` finds the round's offer.
_offer: ContextVar[Offer] = ContextVar("offer")

_INSTEAD = (
    "Use callback= to watch a round's metrics or to stop, server_lr= to scale the step, privacy= "
    "for differential privacy, and configure_train to set a round's config."
)
NO_REPLIES = "FSL's server never holds a client's reply: the databases add them up under masks."


def refuse_what_cannot_work(strategy: Strategy, base: type[Strategy]) -> None:
    """Refuse a strategy with its own `aggregate_*` method. `base` is the class `FSL`."""
    foreign_classes = [cls for cls in type(strategy).__mro__ if cls not in base.__mro__]
    for name in ("aggregate_train", "aggregate_evaluate"):
        owners = [cls.__name__ for cls in foreign_classes if name in vars(cls)]
        if name in vars(strategy):
            owners.append("strategy")
        if owners:
            raise InputError(f"{owners[0]}.{name} would never be called. {NO_REPLIES} {_INSTEAD}")


def refuse_mixed_in(subclass: type[Strategy], base: type[Strategy]) -> None:
    """If a subclass of `base` also inherits from a strategy that aggregates, disable it.

    Its constructor then gives the refusal. Otherwise the user would first meet a TypeError,
    because one strategy's constructor does not take the other's arguments.
    """

    def refuse(strategy: Strategy, *_: Any, **__: Any) -> None:
        refuse_what_cannot_work(strategy, base)

    for parent in subclass.__mro__:
        is_strategy = issubclass(parent, Strategy) and parent is not Strategy
        is_foreign = base not in parent.__mro__
        if is_strategy and is_foreign and "aggregate_train" in vars(parent):
            subclass.__init__ = refuse  # type: ignore[assignment]
            return


def refuse_step(name: str) -> NoReturn:
    """Refuse a call of the strategy's method `name` that does not come from its own `start`."""
    raise InputError(
        f"FSL.{name} was called from outside FSL.start(), as a wrapper around a strategy does. "
        f"That cannot work. {NO_REPLIES} Call start() on FSL itself. {_INSTEAD}"
    )


def offered_nodes(name: str) -> list[int]:
    """FSL's own sample, for the strategy's method `name` when an override calls it."""
    offer = _offer.get(None)
    if offer is None:
        refuse_step(name)
    return offer()


class _Withheld(ArrayRecord):
    """Stands for the model in an override's arguments. It can be passed on, and not used."""

    def __iter__(self) -> Iterator[str]:
        self._refuse()

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError(
            "configure_train and configure_evaluate cannot read or replace `arrays`, because the "
            "model lives on the databases. Pass it on as it is. With embedded databases, "
            "evaluate_fn gets the model."
        )

    __getitem__ = _refuse
    __setitem__ = _refuse
    __delitem__ = _refuse
    __len__ = _refuse
    __contains__ = _refuse
    keys = _refuse
    values = _refuse
    items = _refuse

    def __repr__(self) -> str:
        return "<the model, which is on the databases>"


@dataclass
class Configured:
    """What an override has chosen for one round."""

    messages: AppMessages
    # This holds if the nodes are FSL's own sample, and all of them get the same message.
    as_offered: bool


class Overrides:
    """Calls the `configure_*` methods of a subclass of `base`, and reads their messages.

    A *kind* is "train" or "evaluate". `configs` has the config that `start` got for each kind.
    """

    def __init__(
        self,
        strategy: Strategy,
        base: type[Strategy],
        configs: dict[str, ConfigRecord],
        keys: RecordKeys,
    ) -> None:
        self._strategy = strategy
        self._base = base
        self._configs = configs
        self._keys = keys

    def has(self, kind: str) -> bool:
        """Whether the strategy changes how messages of this kind are made."""
        return self._overrides(f"configure_{kind}") or self._overrides("_construct_messages")

    def plain(self, kind: str) -> AppMessages:
        """The messages of this kind that nodes get without an override."""
        return AppMessages(usual=AppMessage(kind, self._configs[kind]))

    def configure(self, kind: str, round: int, grid: Grid, offer: Offer) -> Configured:
        """Call the override for a round. `offer` is called only if that asks for FSL's sample."""
        offered: set[int] = set()

        def noted_offer() -> list[int]:
            nonlocal offered
            nodes = offer()
            offered = set(nodes)
            return nodes

        messages = _call(self._strategy, kind, round, self._configs[kind], grid, noted_offer)
        by_node = {message.metadata.dst_node_id: self._read(kind, message) for message in messages}
        if len(by_node) < len(messages):
            raise InputError(f"configure_{kind} gave one node two messages. Give each just one.")

        # A client that the override has not chosen, such as one of a retry, gets the first message.
        usual = next(iter(by_node.values()), self.plain(kind).usual)
        as_offered = by_node.keys() == offered and all(own == usual for own in by_node.values())
        return Configured(AppMessages(usual, by_node), as_offered)

    def message_type(self, kind: str, grid: Grid, node: int) -> str | None:
        """The type of message that the override would send to a node, if there is an override."""
        # The override may keep state or change the config, so it is tried on copies.
        strategy = copy.copy(self._strategy)
        config = copy.deepcopy(self._configs[kind])
        if not self.has(kind):
            return None
        messages = _call(strategy, kind, round=1, config=config, grid=grid, offer=lambda: [node])
        if not messages:
            return None
        return messages[0].metadata.message_type

    def _overrides(self, name: str) -> bool:
        """Whether a subclass, or an attribute of the instance, replaces the method `name`."""
        method = getattr(self._strategy, name)
        function = getattr(method, "__func__", None)
        return function is not getattr(self._base, name)

    def _read(self, kind: str, message: Message) -> AppMessage:
        """Check one of an override's messages, and keep all of it but the model."""
        records = dict(message.content)
        arrays = records.pop(self._keys.arrays, None)
        config = records.pop(self._keys.config, ConfigRecord())
        if not isinstance(arrays, _Withheld):
            raise InputError(
                f"configure_{kind} must pass `arrays` on as it is, under {self._keys.arrays!r} "
                "(arrayrecord_key). Clients read the model from the databases."
            )

        message_type = message.metadata.message_type
        category, _, _ = message_type.partition(".")
        if category != kind or not isinstance(config, ConfigRecord):
            raise InputError(
                f"configure_{kind} must give messages of the type {kind!r} or '{kind}.<action>', "
                f"with a ConfigRecord under {self._keys.config!r}."
            )
        return AppMessage(message_type, config, records)


def _call(
    strategy: Strategy, kind: str, round: int, config: ConfigRecord, grid: Grid, offer: Offer
) -> list[Message]:
    """Call the strategy's `configure_<kind>`, with `offer` in place for its call of `super()`."""
    token = _offer.set(offer)
    try:
        method = getattr(strategy, f"configure_{kind}")
        messages: Iterable[Message] | None = method(round, _Withheld(), config, grid)
        if messages is None:
            raise InputError(f"configure_{kind} returned None. Return what super() gives.")
        # An override may be a generator, which must finish while the offer is in place.
        return list(messages)
    finally:
        _offer.reset(token)
