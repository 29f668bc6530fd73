"""The strategy's arguments, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from flwr_fsl.errors import InputError
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.protocol.messages import MAX_SERVER_LR, Bounds
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.submodels import fraction_bits, max_rows
from flwr_fsl.submodels.describe import Structure
from flwr_fsl.submodels.fraction_bits import FractionBits
from flwr_fsl.submodels.layout import Layout
from flwr_fsl.submodels.max_rows import MaxRows


@dataclass(frozen=True)
class Options:
    """`FSL` has the meaning of each."""

    parameters: Parameters
    structure: Structure
    tables: Sequence[str]
    private: Sequence[str]
    fraction_bits: FractionBits
    server_lr: float
    transfer: str
    max_rows: MaxRows | None
    databases: str
    federation: Path | None
    coordinator_key: Path | None
    root_certificates: Path | None
    folder: RunFolder | None
    resume: bool
    seed: int | None
    evaluate_every: int
    evaluate_piece_rows: int | None
    connect_timeout: float
    fraction_train: float
    fraction_evaluate: float
    min_train_nodes: int
    min_evaluate_nodes: int
    min_available_nodes: int
    keys: tuple[str, str, str]  # of the arrays, the config and the weight

    def __post_init__(self) -> None:
        fraction_bits.check(self.fraction_bits)
        deployed_servers = self.databases == "servers" and self.federation
        rules = [
            (
                self.databases in ("embedded", "servers", "nodes"),
                "databases must be 'embedded', 'servers' or 'nodes'",
            ),
            (
                self.sealed or not self.federation,
                "a federation needs databases='servers' or databases='nodes'",
            ),
            (
                self.coordinator_key or not deployed_servers,
                "a federation's database servers need coordinator_key",
            ),
            (
                deployed_servers or not (self.coordinator_key or self.root_certificates),
                "coordinator_key and root_certificates are for a federation with database servers",
            ),
            (
                self.folder or not (self.resume or self.sealed),
                "resume, database servers and database nodes need a directory",
            ),
            (0 <= self.fraction_train <= 1, "fraction_train must be from 0 to 1"),
            (0 <= self.fraction_evaluate <= 1, "fraction_evaluate must be from 0 to 1"),
            (
                isinstance(self.server_lr, int | float) and 0 < self.server_lr <= MAX_SERVER_LR,
                f"server_lr must be above 0 and at most {MAX_SERVER_LR:g}",
            ),
            (self.evaluate_every >= 1, "evaluate_every must be at least 1"),
            (
                self.evaluate_piece_rows is None or self.evaluate_piece_rows >= 1,
                "evaluate_piece_rows must be at least 1",
            ),
            (self.seed is None or self.seed >= 0, "seed must not be negative"),
            (
                str not in (type(self.tables), type(self.private)),
                "tables and private must be lists of names",
            ),
        ]
        broken = [text for holds, text in rules if not holds]
        if broken := broken + max_rows.check(self.transfer, self.max_rows, self.parameters):
            raise InputError(f"FSL cannot use these settings: {'; '.join(broken)}.")

    @property
    def sealed(self) -> bool:
        """Whether the databases keep the model from this process."""
        return self.databases != "embedded"

    @property
    def needs_all_nodes(self) -> bool:
        """Whether every node is greeted before round 1, and not only when it is sampled.

        A seed samples by partition, database nodes must be found, a resume needs its clients, and
        with privacy all clients select the rows.
        """
        needs = (
            self.seed is not None,
            self.databases == "nodes",
            self.resume,
            self.parameters.privacy,
        )
        return self.fraction_train == 1 or any(needs)

    def bounds(self, layout: Layout) -> Bounds:
        own_rows = self.transfer == "own_rows" and self.max_rows is not None
        return max_rows.bounds_of(layout, self.max_rows or {}) if own_rows else ()


def resolve_parameters(federation: Path | None, **named: Any) -> Parameters:
    """Those that are None come from the federation file, or else from the defaults."""
    given = {name: value for name, value in named.items() if value is not None}
    if not federation:
        return Parameters.resolve(**given)
    pinned = Federation.load(federation)
    parameters = Parameters.resolve(**msgspec.structs.asdict(pinned.protocol) | given)
    pinned.check(parameters)
    return parameters


def usual_databases(federation: Path | None) -> str:
    if not federation:
        return "embedded"
    return "servers" if Federation.load(federation).addresses else "nodes"
