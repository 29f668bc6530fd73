"""Who a SuperNode is: its role, key and files, and the settings that it will accept."""

import os
import zlib
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import ConfigRecord, Context

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.node_records import BUDGET_NAME, attempts_beside
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.federation.sealing import CLIENT, Channel, address_of
from flwr_fsl.flower.calls import RECORD, RunSettings
from flwr_fsl.flower.grids import once_in_a_pack
from flwr_fsl.flower.node.private_state import PrivateState
from flwr_fsl.protocol.messages import Setup, database_address
from flwr_fsl.stages import stage

# These are the keys of a node config. Each one's value is a path.
FEDERATION = "fsl-federation"
KEY = "fsl-key"
STORE = "fsl-store"
STATE = "fsl-state"
DATA = "fsl-data"  # The mod only checks this one, and the built-in ClientApp reads the file.
_PATH_KEYS = (FEDERATION, KEY, STORE, STATE, DATA)
# A simulation's worker keeps the keys of so many clients between their messages.
_CACHED_SIMULATED_KEYS = 2**14


@dataclass(frozen=True)
class Places:
    """Where a node keeps one record. With no first place, the record is only in its context."""

    first: Path | None = None  # No reply leaves until the record is written here.
    spares: tuple[Path, ...] = ()  # A copy goes to each of these that can be written.


@dataclass(repr=False)
class Node:
    """The party that a SuperNode acts as, for the length of one message."""

    address: str
    partition: int | None
    database: int | None = None  # its index, or None for a client
    files: Path | None = None  # a database's store, or a client's state folder
    key: str | None = None  # its public key
    channel: Channel | None = None  # None without a federation file
    other_partitions: int = 0  # how many of a simulation's partitions are databases
    attempts: Places = field(default_factory=Places)  # for the attempts that it has joined
    federation_budget: Places = field(default_factory=Places)
    keeps_state: bool = True  # False only for an app that is known to have no state
    lacks_home: bool = False  # whether it has no spares only because its user has no home

    def budget(self, setup: Setup) -> Places:
        """Where a client counts its privacy budget.

        Under a federation file, one count serves all runs. Otherwise a coordinator could get a
        new budget by starting a new run.
        """
        if not self.channel:
            if self.files is None:
                return Places()
            return Places(PrivateState(self.files, setup.model).folder / BUDGET_NAME)
        if self.federation_budget.first is None:
            raise InputError(
                f"With privacy, this node needs {STATE}: a folder to count its budget in."
            )
        return self.federation_budget

    @property
    def number(self) -> int:
        """What sets this client's rounding apart from the others'. It is the same in every run."""
        if self.partition is None:
            return zlib.crc32(self.address.encode())
        return self.partition


def memory(context: Context) -> ConfigRecord:
    """The part of a node's state that is the mod's own."""
    record = context.state.get(RECORD)
    if not isinstance(record, ConfigRecord):
        record = ConfigRecord()
        context.state[RECORD] = record
    return record


@stage
def identify(context: Context, run_settings: RunSettings | None) -> Node:
    """Find this node's party, and refuse a run that does not fit the node's federation file."""
    configured = _configured_paths(context)
    partition = context.node_config.get("partition-id")
    if not isinstance(partition, int):
        partition = None

    simulated: dict[str, Path] = {}
    if FEDERATION not in configured and run_settings and partition is not None:
        simulated = _simulated_paths(run_settings, context, partition)
    paths = simulated | configured

    if FEDERATION not in paths:
        if run_settings and run_settings.sealed:
            raise InputError(
                f"This node has no federation file. Set {FEDERATION} in its node config."
            )
        name = f"node-{context.node_id}" if partition is None else partition
        return Node(f"{CLIENT}-{name}", partition, files=paths.get(STATE))

    federation = once_in_a_pack(context, Federation.load, paths[FEDERATION])
    if run_settings:
        _check_run(federation, run_settings)
    is_simulated = FEDERATION in simulated
    if is_simulated and KEY not in paths:
        assert partition is not None
        key = _simulated_key(paths[FEDERATION], context.run_id, partition)
    else:
        key = _own_key(context, paths, federation)

    if STORE in paths:
        node = _database_node(federation, key, partition, paths[STORE])
    else:
        node = _client_node(federation, key, partition, paths, is_simulated)
    node.channel = Channel(node.address, key, federation, context.run_id)
    if is_simulated and run_settings and run_settings.database_nodes:
        node.other_partitions = run_settings.parameters.N
    return node


@lru_cache(maxsize=_CACHED_SIMULATED_KEYS)
def _simulated_key(federation: Path, run: int, partition: int) -> X25519PrivateKey:
    """A simulated client's key, which stays the same through one Flower `run`."""
    return RunFolder(federation.parent).client_key(partition)


def _own_key(context: Context, paths: dict[str, Path], federation: Federation) -> X25519PrivateKey:
    """The key in a node's file. If a client makes one in its state folder, `paths` gets that."""
    if KEY not in paths and STATE in paths and federation.clients is None:
        paths[KEY] = paths[STATE] / "client.key"
        keys.generate_if_missing(paths[KEY])
    return keys.load_private(paths[KEY]) if KEY in paths else _passing_key(context)


def _configured_paths(context: Context) -> dict[str, Path]:
    """The paths in the node config, checked."""
    config = context.node_config
    strange = [name for name in config if name.startswith("fsl-") and name not in _PATH_KEYS]
    if strange:
        raise InputError(
            f"The node configuration has {strange}. Use {FEDERATION}, {KEY}, {STORE}, {STATE} or "
            f"{DATA}."
        )
    paths = {name: Path(str(config[name])) for name in _PATH_KEYS if name in config}
    relative = [name for name, path in paths.items() if not path.is_absolute()]
    if relative:
        raise InputError(f"The node configuration's {relative} must be absolute paths.")
    if FEDERATION not in paths and (KEY in paths or STORE in paths):
        raise InputError(f"This node has a key or a store. Give it {FEDERATION} too.")
    return paths


def _simulated_paths(
    run_settings: RunSettings, context: Context, partition: int
) -> dict[str, Path]:
    """The paths of a simulated node, which keeps its files in the run's folder.

    A node counts as simulated if it can see the run's journal. Any other node gets no paths.
    """
    if not run_settings.directory:
        return {}
    folder, federation = once_in_a_pack(context, _visible_files, run_settings.directory)
    if folder is None:
        return {}
    paths = {STATE: folder.client(partition)}
    if not (run_settings.sealed and federation):
        return paths

    paths[FEDERATION] = federation
    # Database nodes are the last N partitions.
    partitions = int(context.node_config.get("num-partitions", 0))
    first_database = partitions - run_settings.parameters.N
    if run_settings.database_nodes and partition >= first_database:
        index = partition - first_database
        paths[STORE] = folder.store(index)
        paths[KEY] = folder.key(f"database-{index}")
    return paths


def _visible_files(directory: str) -> tuple[RunFolder | None, Path | None]:
    """A run's folder if this node can see its journal, and its federation file if it has one."""
    folder = RunFolder(Path(directory))
    if not folder.journal.exists():
        return None, None
    return folder, folder.federation if folder.federation.exists() else None


def _check_run(federation: Federation, run_settings: RunSettings) -> None:
    if not run_settings.sealed:
        raise InputError(
            "This node's federation file keeps the databases out of the ServerApp. Give the "
            "strategy that file, and use databases=servers or databases=nodes."
        )
    federation.check(run_settings.parameters)


def _database_node(
    federation: Federation, key: X25519PrivateKey, partition: int | None, store: Path
) -> Node:
    public = keys.public_text(key)
    if public not in federation.databases:
        raise InputError(
            f"This node's {KEY} is not a database's key in its federation file. Give it the "
            "right key, or pin this one with `flwr-fsl federation replace`."
        )
    index = federation.databases.index(public)
    attempts = Places(attempts_beside(store))
    return Node(
        database_address(index), partition, index, files=store, key=public, attempts=attempts
    )


def _client_node(
    federation: Federation,
    key: X25519PrivateKey,
    partition: int | None,
    paths: dict[str, Path],
    is_simulated: bool,
) -> Node:
    """A client with a key file keeps its records in its state folder, and a spare in its home.

    Without a state folder, the home is the only place. There each file is named by the client's
    key, which is how the records follow the client to another state folder.
    """
    public = keys.public_text(key)
    if not federation.admits(public):
        raise InputError(
            f"This node's {KEY} is not a listed client's key in its federation file. Add it with "
            f"`flwr-fsl federation add-client`, or set {STORE} if this is a database."
        )
    folder = paths.get(STATE)
    node = Node(address_of(CLIENT, key), partition, files=folder, key=public)
    if KEY not in paths and not is_simulated:
        return node

    # A simulation's keys belong to its folder, so it leaves nothing in the home.
    home = None if is_simulated else state_home()
    attempts_name = f"{public}.attempts"
    if folder and home:
        budgets_at_home = tuple(home / f"{own}.budget" for own in _keys_of(folder, public))
        node.attempts = Places(folder / attempts_name, spares=(home / attempts_name,))
        node.federation_budget = Places(folder / BUDGET_NAME, spares=budgets_at_home)
    elif folder:
        node.attempts = Places(folder / attempts_name)
        node.federation_budget = Places(folder / BUDGET_NAME)
        node.lacks_home = not is_simulated
    elif home:
        node.attempts = Places(home / attempts_name)
        node.federation_budget = Places(home / f"{public}.budget")
    else:
        raise InputError(f"This node's user has no home folder. Set {STATE} in its node config.")
    return node


def _keys_of(folder: Path, public: str) -> list[str]:
    """A client's public key, and the former ones that have left attempts in its state folder.

    If the folder is restored from a backup, only the count under a former key may be up to date.
    """
    stems = [file.stem for file in folder.glob("*.attempts")]
    # A database's attempts may be in the same folder, under the name of its store.
    former = [stem for stem in stems if len(stem) == len(public)]
    return sorted({public, *former})


def state_home() -> Path | None:
    """Where this user's clients keep their records. A container's user may have no home."""
    configured = os.environ.get("XDG_STATE_HOME")
    if configured:
        return Path(configured) / "flwr-fsl"
    try:
        return Path.home() / ".local/state/flwr-fsl"
    except RuntimeError:
        return None


def _passing_key(context: Context) -> X25519PrivateKey:
    """Where anyone may join, a client with nowhere to keep a key makes one that a restart ends."""
    remembered = memory(context)
    if "key" not in remembered:
        remembered["key"] = X25519PrivateKey.generate().private_bytes_raw()
    raw = remembered["key"]
    assert isinstance(raw, bytes)
    return X25519PrivateKey.from_private_bytes(raw)
