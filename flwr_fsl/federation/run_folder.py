"""The files of one run, and the federation that a simulation makes for itself."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.storage.files import keep_aside

# The key of this name is the parent of the simulated clients' keys.
_ALL_CLIENTS = "clients"


def _client_name(partition: int) -> str:
    return f"client-{partition}"


@dataclass(frozen=True)
class RunFolder:
    """Names the files in a strategy's `directory`. Only a simulation has all of them there."""

    path: Path

    @property
    def journal(self) -> Path:
        return self.path / "journal.sqlite"

    @property
    def sealed_model(self) -> Path:
        return self.path / "model.sealed"

    @property
    def frozen_arrays(self) -> Path:
        return self.path / "fsl-frozen.npz"

    @property
    def federation(self) -> Path:
        return self.path / "federation.toml"

    @property
    def stores(self) -> Path:
        return self.path / "databases"

    def key(self, name: str) -> Path:
        return self.path.joinpath("keys", f"{name}.key")

    def store(self, database: int) -> Path:
        return self.stores / f"database-{database}.sqlite"

    def client(self, partition: int) -> Path:
        """A simulated client's state folder."""
        return self.path.joinpath("clients", str(partition))

    @property
    def has_client_keys(self) -> bool:
        """Whether this is the folder of a simulation that gives its clients keys."""
        return self.key(_ALL_CLIENTS).exists()

    def client_key(self, partition: int) -> X25519PrivateKey:
        """A simulated client's key. All come from one file, so a new client has none to write.

        A client that has a file of its own, as in the runs of earlier releases, keeps that key.
        """
        own_file = self.key(_client_name(partition))
        if not own_file.exists():
            parent_file = self.key(_ALL_CLIENTS)
            if parent_file.exists():
                return keys.numbered_key(keys.load_private(parent_file), partition)
            # The folder's federation file was not made by `simulate_federation`.
            keys.generate_if_missing(own_file)
        return keys.load_private(own_file)

    def export_command(self, federation: Path | None) -> str:
        """The command that opens the sealed model. `federation` is None for a simulation."""
        # A simulation has made the owner's key itself. A real owner's key is elsewhere.
        key = "OWNER.key" if federation else self.key("owner")
        files = [self.sealed_model, "--key", key, "--federation", federation or self.federation]
        return f"flwr-fsl export {shlex.join(map(str, files))} -o model.pt"

    def public_client_keys(self, partitions: Iterable[int]) -> list[str]:
        """The public half of `client_key` for many clients at once. It needs `has_client_keys`."""
        parent = keys.load_private(self.key(_ALL_CLIENTS))
        with_own_file = {path.stem for path in self.key(_ALL_CLIENTS).parent.glob("*.key")}
        public_keys = []
        for partition in partitions:
            if _client_name(partition) in with_own_file:
                key = self.client_key(partition)
            else:
                key = keys.numbered_key(parent, partition)
            public_keys.append(keys.public_text(key))
        return public_keys

    def simulate_federation(self, parameters: Parameters, servers: bool = False) -> Path:
        """Write the federation file, and make any keys that the run lacks. Any client may join."""
        databases = tuple(self._public_key(f"database-{index}") for index in range(parameters.N))
        coordinator = self._public_key("coordinator") if servers else None
        owner = self._public_key("owner")
        self._public_key(_ALL_CLIENTS)
        new = Federation(owner, databases, parameters, coordinator=coordinator)
        if self.federation.exists():
            new = self._take_over(new)
        new.save(self.federation)
        return self.federation

    def _public_key(self, name: str) -> str:
        """This party's public key. Its pair is made if the folder does not have it yet."""
        path = self.key(name)
        if not path.exists():
            return keys.generate(path)
        return keys.public_text(keys.load_private(path))

    def _take_over(self, new: Federation) -> Federation:
        """`new`, with the database keys of the file that it is to replace.

        A file that says more than `new` can remember, such as a real federation's, is kept aside.
        """
        try:
            old = Federation.load(self.federation)
            old.check_stored(new.protocol)
            new = new.succeeding(old)
        except InputError:
            keep_aside(self.federation)
            return new
        if old.owner != new.owner or old.clients is not None:
            keep_aside(self.federation)
        return new
