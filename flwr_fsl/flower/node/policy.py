"""What the operator of `flwr-fsl client` lets a coordinator ask for and set."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flwr.app import MessageType

from flwr_fsl.errors import InputError
from flwr_fsl.flower.calls import ConfigValue

_CATEGORIES = (MessageType.TRAIN, MessageType.EVALUATE, MessageType.QUERY)


def handler_name(message_type: str) -> str:
    """The name of the handler that gets this type of message. Flower has two for a default one."""
    return message_type.removesuffix(".default")


@dataclass(frozen=True)
class Policy:
    """The operator's choices. By default, a coordinator gets masked sums and sets nothing.

    Attributes
    ----------
    run_config:
        The operator's values of `context.run_config`.
    opened:
        The keys that the run may set. Each opens those below it too, as `net` does `net.depth`.
    allowed:
        The query and custom handlers that may be called. "evaluate" allows evaluation with privacy.
    """

    run_config: Mapping[str, ConfigValue] = field(default_factory=dict)
    opened: tuple[str, ...] = ()
    allowed: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in map(handler_name, self.allowed):
            category, dot, action = name.partition(".")
            if name == MessageType.TRAIN:
                raise InputError("Masked training is always allowed. Leave out --allow train.")
            if category not in _CATEGORIES or (dot and not action.isidentifier()):
                raise InputError(
                    f"--allow {name} names no handler. Give evaluate, query, or a message type "
                    "such as query.status or train.finetune."
                )

    def allows(self, message_type: str) -> bool:
        return handler_name(message_type) in map(handler_name, self.allowed)

    def opens(self, key: str) -> bool:
        return any(key == opened or key.startswith(f"{opened}.") for opened in self.opened)

    def run_config_for(self, claimed: Mapping[str, ConfigValue]) -> dict[str, ConfigValue]:
        """What the app gets, in a run whose coordinator claims this config."""
        opened = {key: value for key, value in claimed.items() if self.opens(key)}
        return {**self.run_config, **opened}

    def check_run_config(self, claimed: Mapping[str, ConfigValue]) -> None:
        """Refuse a run that would train with other values than its coordinator believes.

        The refusal is the coordinator's to read, so it has none of the operator's values.
        """
        own = self.run_config_for(claimed)
        differing = sorted(key for key, value in claimed.items() if own.get(key) != value)
        if differing:
            raise InputError(
                f"The run's config differs from this client's in {', '.join(differing)}. Its "
                "operator can give the run's values with --run-config, or let the run set a key "
                f"with --open, as in --open {differing[0]}."
            )
