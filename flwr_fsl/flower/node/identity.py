"""Who a SuperNode is: its role, key and files, and the settings that it will accept."""

import os
import zlib
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import ConfigRecord, Context

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.node_records import attempts_beside
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.federation.sealing import CLIENT, Channel, address_of
from flwr_fsl.flower.calls import RECORD, RunSettings
from flwr_fsl.flower.node.private_state import PrivateState
from flwr_fsl.protocol.messages import Setup, database_address

FEDERATION, KEY, STORE, STATE = "fsl-federation", "fsl-key", "fsl-store", "fsl-state"


@dataclass(repr=False)
class Node:
    address: str
    partition: int | None
    database: int | None = None
    files: Path | None = None  # a database's store, or where a client keeps its private state
    key: str | None = None  # public
    channel: Channel | None = None
    other_partitions: int = 0  # how many of a simulation's partitions are databases
    attempts: Path | None = None  # where it notes what it has joined, if its key outlasts it

    def budget(self, setup: Setup) -> Path | None:
        """Where a client counts its privacy budget.

        Under a federation file that is one for all runs, or a coordinator could start afresh.
        """
        if not setup.parameters.privacy:
            return None
        if not self.channel:
            return self.files and PrivateState(self.files, setup.model).folder / "budget"
        if self.files:
            return self.files / "budget"
        if self.attempts:
            return self.attempts.with_suffix(".budget")
        raise InputError(f"With privacy, this node needs {STATE}: a folder to count its budget in.")

    @property
    def number(self) -> int:
        return zlib.crc32(self.address.encode()) if self.partition is None else self.partition


def memory(context: Context) -> ConfigRecord:
    """The part of a node's state that is the mod's own."""
    if not isinstance(kept := context.state.get(RECORD), ConfigRecord):
        kept = context.state[RECORD] = ConfigRecord()
    return kept


def identify(context: Context, run_settings: RunSettings | None) -> Node:
    config = context.node_config
    if strange := [
        name
        for name in config
        if name.startswith("fsl-") and name not in (FEDERATION, KEY, STORE, STATE)
    ]:
        raise InputError(
            f"The node configuration has {strange}. Use {FEDERATION}, {KEY}, {STORE} or {STATE}."
        )
    paths = {
        name: Path(str(config[name])) for name in (FEDERATION, KEY, STORE, STATE) if name in config
    }
    if relative := [name for name, path in paths.items() if not path.is_absolute()]:
        raise InputError(f"The node configuration's {relative} must be absolute paths.")
    partition = config.get("partition-id")
    partition = partition if isinstance(partition, int) else None
    databases = 0
    if FEDERATION not in paths:
        if KEY in paths or STORE in paths:
            raise InputError(f"This node has a key or a store. Give it {FEDERATION} too.")
        if run_settings and run_settings.directory and partition is not None:
            paths = (
                _simulated(
                    RunFolder(Path(run_settings.directory)), run_settings, context, partition
                )
                | paths
            )
            databases = run_settings.parameters.N * (
                FEDERATION in paths and run_settings.database_nodes
            )

    if FEDERATION not in paths:
        if run_settings and run_settings.sealed:
            raise InputError(
                f"This node has no federation file. Set {FEDERATION} in its node config."
            )
        name = f"node-{context.node_id}" if partition is None else partition
        return Node(f"{CLIENT}-{name}", partition, files=paths.get(STATE))

    federation = Federation.load(paths[FEDERATION])
    if run_settings and not run_settings.sealed:
        raise InputError(
            "This node's federation file keeps the databases out of the ServerApp. Give the "
            "strategy that file, and use databases=servers or databases=nodes."
        )
    if run_settings:
        federation.check(run_settings.parameters)
    if KEY not in paths and STATE in paths and federation.clients is None:
        paths[KEY] = _own_key(paths[STATE] / "client.key")
    key = keys.load_private(paths[KEY]) if KEY in paths else _passing_key(context)
    public = keys.public_text(key)
    if STORE in paths:
        if public not in federation.databases:
            raise InputError(
                f"This node's {KEY} is not a database's key in its federation file. Give it the "
                "right key, or pin this one with `flwr-fsl federation replace`."
            )
        index = federation.databases.index(public)
        node = Node(database_address(index), partition, index, paths[STORE], public)
        node.attempts = attempts_beside(paths[STORE])
    elif federation.admits(public):
        node = Node(address_of(CLIENT, key), partition, None, paths.get(STATE), public)
        if KEY in paths:
            node.attempts = (paths.get(STATE) or _state_home()) / f"{public}.attempts"
    else:
        raise InputError(
            f"This node's {KEY} is not a listed client's key in its federation file. Add it to "
            f"`clients` on every node, or set {STORE} if this is a database."
        )
    node.channel = Channel(node.address, key, federation, context.run_id)
    node.other_partitions = databases
    return node


def _simulated(
    folder: RunFolder, run_settings: RunSettings, context: Context, partition: int
) -> dict[str, Path]:
    """A node that can see the run's journal shares the coordinator's machine, and its folder."""
    if not folder.journal.exists():
        return {}
    paths = {STATE: folder.client(partition)}
    if run_settings.sealed and folder.federation.exists():
        # Database nodes are the last N partitions.
        first = int(context.node_config.get("num-partitions", 0)) - run_settings.parameters.N
        index = partition - first if run_settings.database_nodes else -1
        name = f"database-{index}" if index >= 0 else f"{CLIENT}-{partition}"
        if index >= 0:
            paths[STORE] = folder.store(index)
        else:
            _own_key(folder.key(name))
        paths |= {FEDERATION: folder.federation, KEY: folder.key(name)}
    return paths


def _own_key(path: Path) -> Path:
    try:
        if not path.exists():
            keys.generate(path)
    except OSError as error:
        raise InputError(f"This node cannot write {path} ({error.strerror}).") from None
    return path


def _state_home() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "flwr-fsl"


def _passing_key(context: Context) -> X25519PrivateKey:
    """Where anyone may join, a client with nowhere to keep a key makes one that a restart ends."""
    kept = memory(context)
    if "key" not in kept:
        kept["key"] = X25519PrivateKey.generate().private_bytes_raw()
    raw = kept["key"]
    assert isinstance(raw, bytes)
    return X25519PrivateKey.from_private_bytes(raw)
