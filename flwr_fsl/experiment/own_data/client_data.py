"""What the handlers need of a client that has a file of its own: its data and its users' vectors.

The file may change at any time. But a client must train the very rows that it has declared, and
score all pieces of the model for the same users. So what it read is held in `context.state` from
the first call of a training or an evaluation until the last.
"""

import logging
from enum import Enum
from pathlib import Path

import msgspec
import numpy as np
from flwr.app import ConfigRecord, Context

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.own_data import catalogue, client_file
from flwr_fsl.flower.node.identity import DATA
from flwr_fsl.flower.records import from_record, to_record
from flwr_fsl.recsys.architecture import Weights
from flwr_fsl.recsys.dataset import Dataset, Shard
from flwr_fsl.submodels.layout import Arrays

log = logging.getLogger("flwr.fsl")

# Among a client's private arrays, this one has the id of the user of each row of the others.
USER_IDS = "user.ids"


class Step(Enum):
    """What a client is asked to do with its data."""

    DECLARE = "declare"
    TRAIN = "train"
    EVALUATE = "evaluate"


class _Snapshot(msgspec.Struct, frozen=True):
    """The file as it was read. The bytes are the arrays of a `Shard`, as 64-bit integers."""

    user_ids: list[str]
    items: int
    owners: bytes
    history: bytes
    held_out: bytes
    digest: str

    @classmethod
    def of(cls, dataset: Dataset) -> "_Snapshot":
        shard = dataset.whole()
        return cls(
            user_ids=list(dataset.user_ids),
            items=dataset.items,
            owners=shard.owners.astype(np.int64).tobytes(),
            history=shard.history.astype(np.int64).tobytes(),
            held_out=shard.held_out.astype(np.int64).tobytes(),
            digest=dataset.digest(),
        )

    def shard(self) -> Shard:
        return Shard(
            users=np.arange(len(self.user_ids)),
            items=self.items,
            owners=np.frombuffer(self.owners, np.int64),
            history=np.frombuffer(self.history, np.int64),
            held_out=np.frombuffer(self.held_out, np.int64),
        )


# This has the file that was read last, as an encoded snapshot, by all that the snapshot depends on.
_last_read: dict[tuple[object, ...], bytes] = {}


class OwnData:
    """A client's own data, for the length of one call of a handler.

    Attributes:
        number: What sets this client's random draws apart. It comes from the data, so the run's
            seed is not enough to work out the negatives or the initial vectors.
    """

    def __init__(
        self,
        settings: Settings,
        config: ConfigRecord,
        context: Context,
        step: Step,
        users_record: str,
    ) -> None:
        if DATA not in context.node_config:
            raise InputError(
                f"The run has data=catalogue, so this node needs {DATA} in its node config: the "
                "file of its own interactions."
            )
        if not settings.clients_have_own_data:
            raise InputError(f"This node has {DATA}, and so joins only runs with data=catalogue.")
        self._settings = settings
        self._context = context
        self._users_record = users_record
        self._held_record = "data-to-score" if step is Step.EVALUATE else "data-to-train"

        snapshot = self._hold(config, step)
        self.shard = snapshot.shard()
        self.number = int(snapshot.digest, base=16)
        self._user_ids = np.array(snapshot.user_ids, np.str_)

    def users(self) -> Weights:
        """The vectors of the shard's users. One who has not trained yet gets initial values."""
        model = self._settings.architecture
        users = model.initial_private(len(self._user_ids), self._settings.seed, self.number)
        saved = self._saved()
        if saved:
            _, places, saved_places = np.intersect1d(
                self._user_ids, saved[USER_IDS], return_indices=True
            )
            for name, vectors in users.items():
                vectors[places] = saved[name][saved_places]
        return users

    def save_users(self, users: Weights) -> None:
        """Keep these vectors, and those of users whom the file lacks now, since they may return."""
        if not users:
            return
        arrays: Arrays = {**users, USER_IDS: self._user_ids}
        saved = self._saved()
        if saved:
            is_absent = ~np.isin(saved[USER_IDS], self._user_ids)
            for name, present in arrays.items():
                arrays[name] = np.concatenate([present, saved[name][is_absent]])
        self._context.state[self._users_record] = to_record(arrays)

    def release(self) -> None:
        """End this training or evaluation, so that the next one reads the file as it is then."""
        del self._context.state[self._held_record]

    def _saved(self) -> Arrays:
        record = self._context.state.array_records.get(self._users_record)
        return {} if record is None else from_record(record)

    def _hold(self, config: ConfigRecord, step: Step) -> _Snapshot:
        digest = str(config[catalogue.CATALOGUE])
        occasion = f"{config['server-round']!r} {digest}"
        held = self._context.state.config_records.get(self._held_record)
        if held is None or held["occasion"] != occasion:
            if step is Step.TRAIN:
                raise InputError("This client no longer has the data whose rows it declared.")
            held = ConfigRecord({"occasion": occasion, "snapshot": self._read(digest)})
            self._context.state[self._held_record] = held
        encoded = held["snapshot"]
        assert isinstance(encoded, bytes)
        return msgspec.msgpack.decode(encoded, type=_Snapshot)

    def _read(self, digest: str) -> bytes:
        """An encoded snapshot of the file. How it was read goes into this client's log alone."""
        node_config = self._context.node_config
        path = Path(str(node_config[DATA]))
        given = {key: node_config[key] for key in node_config if key.startswith(client_file.PREFIX)}
        keys = client_file.file_keys(given)
        settings = self._settings
        is_scored = settings.clients_evaluate

        version = (path, client_file.fingerprint(path), keys, digest, settings.data, is_scored)
        encoded = _last_read.get(version)
        if encoded is None:
            dataset = client_file.read(
                path,
                keys,
                catalogue.item_ids(self._context, digest),
                holdout=settings.data.holdout if is_scored else "nothing",
                named_by=DATA,
            )
            log.info("%s: %s", path, " ".join(dataset.notes))
            if not dataset.user_ids:
                log.warning("%s has nothing to train on. Check its ids against the catalogue", path)
            encoded = msgspec.msgpack.encode(_Snapshot.of(dataset))
            _last_read.clear()
            _last_read[version] = encoded
        return encoded
