"""The files of one run, and the federation that a simulation makes for itself."""

from dataclasses import dataclass
from pathlib import Path

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.storage.files import keep_aside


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
    def federation(self) -> Path:
        return self.path / "federation.toml"

    @property
    def stores(self) -> Path:
        return self.path / "databases"

    def key(self, name: str) -> Path:
        return self.path / "keys" / f"{name}.key"

    def store(self, database: int) -> Path:
        return self.stores / f"database-{database}.sqlite"

    def client(self, partition: int) -> Path:
        """A simulated client's state folder."""
        return self.path / "clients" / str(partition)

    def simulate_federation(self, parameters: Parameters, servers: bool = False) -> Path:
        """Write the federation file, and make any keys that the run lacks. Any client may join."""
        databases = tuple(self._public_key(f"database-{index}") for index in range(parameters.N))
        coordinator = self._public_key("coordinator") if servers else None
        owner = self._public_key("owner")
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
