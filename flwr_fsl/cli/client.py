"""`flwr-fsl client`: a node that runs only the ClientApp that its operator installed."""

import logging
import re
import signal
import ssl
import sys
import threading
from argparse import Namespace
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_ssh_private_key
from flwr.app import Context, RecordDict, UserConfig
from flwr.clientapp import ClientApp

from flwr_fsl.errors import InputError
from flwr_fsl.flower.client import installed_app, node_id_file
from flwr_fsl.flower.client.fleet import Fleet, parse_address, parse_config_args
from flwr_fsl.flower.client.gate import Gate
from flwr_fsl.flower.client.guarded_gate import GuardedGate
from flwr_fsl.flower.client.membership import Membership
from flwr_fsl.flower.client.message_loop import MessageLoop
from flwr_fsl.flower.client.node_id_file import NodeIdFile
from flwr_fsl.flower.client.patience import Patience
from flwr_fsl.flower.node import identity
from flwr_fsl.flower.node.policy import Policy

log = logging.getLogger("flwr.fsl")

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Flower takes what looks like this for a pair of a config, and passes over all other text.
_PAIR = re.compile(r"""\S+?=('[^']*'|"[^"]*"|\S+)""")


def client(arguments: Namespace) -> None:
    stop = threading.Event()
    # A signal raises this before the client is online, and so does a second one afterwards.
    with suppress(KeyboardInterrupt), closing(_fleet(arguments)) as fleet:
        patience = _patience(arguments, stop)
        node_config = _parse_config("--node-config", arguments.node_config)
        name = _name_by_key(node_config)
        gate = _gate(arguments, node_config)
        with _id_file(arguments, fleet, node_config) as id_file:
            has_key = arguments.auth_supernode_private_key is not None
            membership = Membership(fleet, patience, id_file, registers_itself=not has_key)
            _set_on_first_signal(stop)
            if name:
                log.info("The coordinator's messages call this node %s", name)
            MessageLoop(fleet, membership, patience, gate, node_config).run(stop)
    log.info("The client has stopped")


def _gate(arguments: Namespace, node_config: UserConfig) -> Gate:
    """With a federation file, the operator's policy holds. Without one, a SuperNode's rules do."""
    given = _parse_config("--run-config", arguments.run_config)
    app = installed_app.load_app(arguments.app)
    run_config = installed_app.declared_run_config(arguments.app) | given
    if identity.FEDERATION not in node_config:
        if arguments.allow or arguments.open or arguments.overrides:
            raise InputError(
                "Without a federation file, a run may call every handler and set every key. Add "
                f"{identity.FEDERATION} to --node-config, or leave out --allow, --open and any "
                "KEY=VALUE."
            )
        return Gate(app, run_config)

    policy = Policy(run_config, opened=tuple(arguments.open), allowed=tuple(arguments.allow))
    if _is_built_in(app):
        # Only the built-in app needs these, and Hydra is slow to import.
        from flwr_fsl.experiment import operators_settings
        from flwr_fsl.experiment.config import configuration

        settings = configuration.load(arguments.overrides, arguments.config_dir)
        policy = operators_settings.policy_with(settings, policy)
    elif arguments.overrides:
        raise InputError(
            f"{arguments.overrides[0]} is a setting for the built-in app. Give your own app its "
            "values with --run-config."
        )
    return GuardedGate(app, policy)


def _is_built_in(app: ClientApp) -> bool:
    module = sys.modules.get("flwr_fsl.experiment.client_app")
    return module is not None and module.app is app


def _name_by_key(config: UserConfig) -> str | None:
    """The node's name in every run, or None if it has no lasting key.

    This also checks its key and its federation file now, and not in the first run.
    """
    context = Context(run_id=0, node_id=0, node_config=config, state=RecordDict(), run_config={})
    node = identity.identify(context, run_settings=None)
    keeps_its_key = identity.KEY in config or identity.STATE in config
    return node.address if node.key and keeps_its_key else None


def _parse_config(option: str, text: str | None) -> UserConfig:
    if not text:
        return {}
    remedy = f"Give {option} a .toml file, or pairs such as \"number=1 text='a'\"."
    try:
        config = parse_config_args([text])
    except Exception as error:
        raise InputError(
            f"{option} cannot be read ({error.__cause__ or error}). {remedy}"
        ) from None
    if text.endswith(".toml"):
        return config
    if not config:
        raise InputError(f"{option} has no KEY=VALUE. {remedy}")
    # A client whose federation file was passed over would run with none of its protections.
    passed_over = re.search(r"\w[\w.-]*", _PAIR.sub(" ", text))
    if passed_over:
        raise InputError(
            f"{option} has text that is no KEY=VALUE, at {passed_over.group()!r}. Put no space "
            "beside an =, and put a value that has spaces in quotes."
        )
    return config


def _patience(arguments: Namespace, stop: threading.Event) -> Patience:
    limits = [arguments.max_retries, arguments.max_wait_time]
    if any(limit is not None and limit < 0 for limit in limits):
        raise InputError("--max-retries and --max-wait-time must be at least 0.")
    return Patience(stop, arguments.max_retries, arguments.max_wait_time)


def _fleet(arguments: Namespace) -> Fleet:
    key_file = arguments.auth_supernode_private_key
    certificates_file = arguments.root_certificates
    if arguments.insecure and key_file:
        raise InputError(
            "Node authentication needs TLS, or anyone on the network could act as this node. "
            "Leave out --insecure."
        )
    if arguments.insecure and certificates_file:
        raise InputError("--root-certificates is for TLS. Leave out either it or --insecure.")

    address = _address(arguments.superlink)
    key = _load_key(key_file) if key_file else ec.generate_private_key(ec.SECP384R1())
    certificates = _read("--root-certificates", certificates_file) if certificates_file else None
    try:
        return Fleet(address, key, insecure=arguments.insecure, root_certificates=certificates)
    except (ssl.SSLError, ValueError):
        raise InputError(
            f"{certificates_file} has no certificate. Give --root-certificates a PEM file."
        ) from None


def _address(superlink: str) -> str:
    parsed = parse_address(superlink)
    if parsed is not None:
        host, port, is_ipv6 = parsed
        if is_ipv6:
            return f"[{host}]:{port}"
        if host and ":" not in host:
            return f"{host}:{port}"
    raise InputError(f"--superlink must be HOST:PORT, with no https://, and is {superlink!r}.")


def _load_key(path: Path) -> ec.EllipticCurvePrivateKey:
    data = _read("--auth-supernode-private-key", path)
    with suppress(ValueError, TypeError, UnsupportedAlgorithm):
        key = load_ssh_private_key(data, password=None)
        if isinstance(key, ec.EllipticCurvePrivateKey):
            return key
    raise InputError(
        f"{path} is not a private ECDSA key in OpenSSH's format, without a passphrase. Make one "
        "with `ssh-keygen -t ecdsa -b 384 -N ''`."
    )


def _read(option: str, path: Path) -> bytes:
    try:
        return path.expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}). Check {option}.") from None


def _id_file(
    arguments: Namespace, fleet: Fleet, node_config: UserConfig
) -> AbstractContextManager[NodeIdFile]:
    """A node without a registered key needs no file, since it comes back as a new node."""
    if arguments.auth_supernode_private_key is None:
        return nullcontext(NodeIdFile())
    state_folder = node_config.get(identity.STATE)
    folder = Path(str(state_folder)) if state_folder else identity.state_home()
    return node_id_file.held_in(folder, arguments.superlink, fleet.public_key)


def _set_on_first_signal(stop: threading.Event) -> None:
    """The first SIGTERM or SIGINT sets `stop`, and a second raises `KeyboardInterrupt`."""

    def on_signal(*_: object) -> None:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.default_int_handler)
        # The signal may have interrupted this thread while it holds the event's own lock.
        threading.Thread(target=stop.set).start()

    for number in _STOP_SIGNALS:
        signal.signal(number, on_signal)
