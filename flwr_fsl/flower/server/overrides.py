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

# While an override runs: gives the nodes that FSL's own method makes messages for.
_offer: ContextVar[Callable[[], list[int]]] = ContextVar("offer")

_INSTEAD = (
    "Use callback= to watch a round's metrics or to stop, server_lr= to scale the step, privacy= "
    "for differential privacy, and configure_train to set a round's config."
)
NO_REPLIES = "FSL's server never holds a client's reply: the databases add them up under masks."


def refuse_what_cannot_work(strategy: Strategy, base: type[Strategy]) -> None:
    foreign = [kind for kind in type(strategy).__mro__ if kind not in base.__mro__]
    for name in "aggregate_train", "aggregate_evaluate":
        owners = [kind.__name__ for kind in foreign if name in vars(kind)]
        if owners or name in vars(strategy):
            owner = owners[0] if owners else "strategy"
            raise InputError(f"{owner}.{name} would never be called. {NO_REPLIES} {_INSTEAD}")


def refuse_mixed_in(kind: type[Strategy], base: type[Strategy]) -> None:
    """Have the constructor refuse. Else one strategy's arguments would be the other's TypeError."""

    def refuse(strategy: Strategy, *_: Any, **__: Any) -> None:
        refuse_what_cannot_work(strategy, base)

    strategies = [other for other in kind.__mro__ if issubclass(other, Strategy)]
    others = [other for other in strategies if other is not Strategy and base not in other.__mro__]
    if any("aggregate_train" in vars(other) for other in others):
        kind.__init__ = refuse  # type: ignore[assignment]


def refuse_step(name: str) -> NoReturn:
    raise InputError(
        f"FSL.{name} was called from outside FSL.start(), as a wrapper around a strategy does. "
        f"That cannot work. {NO_REPLIES} Call start() on FSL itself. {_INSTEAD}"
    )


def offered_nodes(name: str) -> list[int]:
    offer = _offer.get(None)
    return offer() if offer else refuse_step(name)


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

    __getitem__ = __setitem__ = __delitem__ = __len__ = __contains__ = _refuse
    keys = values = items = _refuse

    def __repr__(self) -> str:
        return "<the model, which is on the databases>"


@dataclass
class Configured:
    messages: AppMessages
    as_offered: bool  # the nodes are FSL's own sample, and all get the same


class Overrides:
    """`configs` has start()'s config by kind, which is "train" or "evaluate"."""

    def __init__(
        self,
        strategy: Strategy,
        base: type[Strategy],
        configs: dict[str, ConfigRecord],
        keys: tuple[str, str],
    ) -> None:
        self._strategy, self._base, self._configs = strategy, base, configs
        self._arrays_key, self._config_key = keys

    def has(self, kind: str) -> bool:
        def is_changed(name: str) -> bool:
            method = getattr(self._strategy, name)
            return getattr(method, "__func__", None) is not getattr(self._base, name)

        return is_changed(f"configure_{kind}") or is_changed("_construct_messages")

    def plain(self, kind: str) -> AppMessages:
        return AppMessages(AppMessage(kind, self._configs[kind]))

    def configure(
        self, kind: str, round: int, grid: Grid, offer: Callable[[], list[int]]
    ) -> Configured:
        offered: list[int] = []

        def noted() -> list[int]:
            offered[:] = offer()
            return list(offered)

        messages = _call(self._strategy, kind, round, self._configs[kind], grid, noted)
        by_node = {m.metadata.dst_node_id: self._read(kind, m) for m in messages}
        if len(by_node) < len(messages):
            raise InputError(f"configure_{kind} gave one node two messages. Give each just one.")
        usual = next(iter(by_node.values()), self.plain(kind).usual)
        alike = by_node.keys() == set(offered) and all(own == usual for own in by_node.values())
        return Configured(AppMessages(usual, by_node), alike)

    def message_type(self, kind: str, grid: Grid, node: int) -> str | None:
        """The type that the override will use. It is tried on copies, to leave it as it is."""
        strategy, config = copy.copy(self._strategy), copy.deepcopy(self._configs[kind])
        messages = _call(strategy, kind, 1, config, grid, lambda: [node]) if self.has(kind) else []
        return messages[0].metadata.message_type if messages else None

    def _read(self, kind: str, message: Message) -> AppMessage:
        records, message_type = dict(message.content), message.metadata.message_type
        arrays = records.pop(self._arrays_key, None)
        config = records.pop(self._config_key, ConfigRecord())
        if not isinstance(arrays, _Withheld):
            raise InputError(
                f"configure_{kind} must pass `arrays` on as it is, under {self._arrays_key!r} "
                "(arrayrecord_key). Clients read the model from the databases."
            )
        if message_type.partition(".")[0] != kind or not isinstance(config, ConfigRecord):
            raise InputError(
                f"configure_{kind} must give messages of the type {kind!r} or '{kind}.<action>', "
                f"with a ConfigRecord under {self._config_key!r}."
            )
        return AppMessage(message_type, config, records)


def _call(
    strategy: Strategy,
    kind: str,
    round: int,
    config: ConfigRecord,
    grid: Grid,
    offer: Callable[[], list[int]],
) -> list[Message]:
    token = _offer.set(offer)
    try:
        method = getattr(strategy, f"configure_{kind}")
        messages: Iterable[Message] | None = method(round, _Withheld(), config, grid)
        if messages is None:
            raise InputError(f"configure_{kind} returned None. Return what super() gives.")
        return list(messages)
    finally:
        _offer.reset(token)
