"""Holds the built-in ClientApp to its operator's settings, under `flwr-fsl client`.

A SuperNode takes all settings from each message. With a federation file, `flwr-fsl client` takes
none from there that names a file, a host or a codec, and others only if the operator opens them.
"""

import dataclasses
import logging
from collections.abc import Iterator
from functools import lru_cache
from operator import attrgetter

import msgspec
from flwr.app import ConfigRecord, Context, Message
from msgspec.structs import asdict, replace

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config import id_file
from flwr_fsl.experiment.config.settings import Data, Model, Settings, Train
from flwr_fsl.experiment.partition_data import ORDER_KEY
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import APP_RECORDS, CONFIG_RECORD
from flwr_fsl.flower.node.identity import DATA, STORE
from flwr_fsl.flower.node.policy import Policy
from flwr_fsl.flower.node.witness import present_policy, witnessed
from flwr_fsl.flower.node.worker import Handler

log = logging.getLogger("flwr.fsl")

# The operator's settings are in the run config under this key, as JSON.
_OPERATORS_KEY = "operators-settings"
# The ServerApp reads these keys of the run config, and no client does.
_SERVERS_KEYS = ("settings", "overrides")
_DATA_PATHS = ("path", "test_path")
_OPENABLE = (
    "seed",
    "clients",
    *(f"model.{key}" for key in Model.__struct_fields__),
    *(f"train.{key}" for key in Train.__struct_fields__),
)


def policy_with(settings: Settings, policy: Policy) -> Policy:
    """The operator's policy for the built-in app, whose `--open` names keys of the settings."""
    for key in policy.opened:
        if key not in ("model", "train", *_OPENABLE):
            raise InputError(
                f"--open {key} is not possible. The built-in app can open seed, clients, model, "
                "train, or one key of those two, such as train.item_lr."
            )
    if policy.run_config.get("overrides"):
        raise InputError("Give the built-in app its settings as KEY=VALUE, without --run-config.")
    return dataclasses.replace(
        policy,
        run_config={_OPERATORS_KEY: msgspec.json.encode(settings).decode()},
        opened=(*policy.opened, *_SERVERS_KEYS),
    )


def hold_to_operator(message: Message, context: Context, call_next: Handler) -> Message:
    """The app's first mod. Under a policy, the handlers get the operator's settings."""
    policy = present_policy()
    if policy is None:
        return call_next(message, context)

    # The app sends no records of its own, and one of them could take the config's place.
    for name in list(message.content):
        if name.startswith(APP_RECORDS):
            del message.content[name]
    config = message.content.config_records.get(CONFIG_RECORD)
    if config is not None:
        try:
            _replace_settings(config, context, policy)
        except InputError as error:
            log.warning("A run is refused: %.1000r", str(error))
            return witnessed(Message(calls.pack_mistake(error), reply_to=message))
    return call_next(message, context)


def _replace_settings(config: ConfigRecord, context: Context, policy: Policy) -> None:
    settings = _own_settings(str(policy.run_config[_OPERATORS_KEY]))
    # A database needs settings only to learn whether it should lie, which no coordinator may say.
    if STORE not in context.node_config:
        sent = _sent_settings(config)
        settings = _with_opened_keys(settings, sent, policy)
        if DATA in context.node_config:
            settings = _for_own_file(settings, sent)
        _check_alike(settings, sent)
        if DATA not in context.node_config:
            _check_order_of_ids(settings, config)
    config["settings"] = msgspec.json.encode(settings).decode()
    # The state has user vectors for each strategy that is named here.
    config["strategy"] = "fsl"


@lru_cache(maxsize=1)
def _own_settings(encoded: str) -> Settings:
    return msgspec.json.decode(encoded, type=Settings)


def _sent_settings(config: ConfigRecord) -> Settings:
    try:
        return msgspec.json.decode(str(config.get("settings")), type=Settings)
    except msgspec.DecodeError:
        raise InputError(
            "This client runs the built-in app, and the run does not have that app's settings."
        ) from None


def _with_opened_keys(own: Settings, sent: Settings, policy: Policy) -> Settings:
    def opened(group: msgspec.Struct, prefix: str) -> dict[str, object]:
        return {
            key: value
            for key, value in asdict(group).items()
            if prefix + key in _OPENABLE and policy.opens(prefix + key)
        }

    return replace(
        own,
        model=replace(own.model, **opened(sent.model, prefix="model.")),
        train=replace(own.train, **opened(sent.train, prefix="train.")),
        **opened(sent, prefix=""),
    )


def _for_own_file(own: Settings, sent: Settings) -> Settings:
    """Its node config says how such a client reads its file, and other clients come and go.

    The run says only whether the users' last items are held out, to be scored.
    """
    data = Data(name="catalogue", min_rating=None, max_users=None, holdout=sent.data.holdout)
    return replace(own, data=data, clients=sent.clients, eval_every=sent.eval_every)


def _check_alike(own: Settings, sent: Settings) -> None:
    """Refuse a run that would train otherwise than its coordinator believes."""
    differing = dict(_differences(own, sent))
    if differing:
        listed = " ".join(f"{key}={_as_override(value)}" for key, value in differing.items())
        raise InputError(
            f"This client's settings differ from the run's, which has {listed}. Its operator can "
            "add those to `flwr-fsl client`, or let runs set any but data.* with --open."
        )


def _check_order_of_ids(own: Settings, config: ConfigRecord) -> None:
    """A run that has grown keeps its ids' numbers in a file, whose place is the operator's too."""
    if config.get(ORDER_KEY, "") != id_file.order_digest(own):
        raise InputError(
            "This client would give users and items other numbers than the run has. Its operator "
            f"can copy the run's {id_file.IDS} into a folder, and add resume=true "
            "output_dir=<that folder> to `flwr-fsl client`."
        )


def _differences(own: Settings, sent: Settings) -> Iterator[tuple[str, object]]:
    """Each key that changes a client's training and differs, with the run's value."""
    if own.data.name != sent.data.name:
        yield "data", sent.data.name
    elif own.data.name != "catalogue":
        for key, value in asdict(sent.data).items():
            # The same file may lie elsewhere on each machine.
            if key not in _DATA_PATHS and value != getattr(own.data, key):
                yield f"data.{key}", value
    for key in _OPENABLE:
        if attrgetter(key)(own) != attrgetter(key)(sent):
            # A model is chosen by its group, which also brings the keys that belong to it.
            yield key.removesuffix(".name"), attrgetter(key)(sent)


def _as_override(value: object) -> str:
    return "null" if value is None else str(value)
