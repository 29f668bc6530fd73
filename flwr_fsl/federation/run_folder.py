"""The files of one run, and the federation that a simulation makes for itself."""

from dataclasses import dataclass
from pathlib import Path

from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.protocol.parameters import Parameters


@dataclass(frozen=True)
class RunFolder:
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

    def key(self, name: str) -> Path:
        return self.path / "keys" / f"{name}.key"

    def store(self, database: int) -> Path:
        return self.path / "databases" / f"database-{database}.sqlite"

    def client(self, partition: int) -> Path:
        return self.path / "clients" / str(partition)

    def simulate_federation(self, parameters: Parameters, servers: bool = False) -> Path:
        """Make keys and a federation file, unless the run has them. Any client may join."""

        def public(name: str) -> str:
            path = self.key(name)
            return (
                keys.public_text(keys.load_private(path)) if path.exists() else keys.generate(path)
            )

        databases = tuple(public(f"database-{index}") for index in range(parameters.N))
        coordinator = public("coordinator") if servers else None
        Federation(public("owner"), databases, parameters, None, coordinator).save(self.federation)
        return self.federation
