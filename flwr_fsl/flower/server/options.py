"""The strategy's arguments, checked."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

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


class RecordKeys(NamedTuple):
    """Where a handler's message has the arrays and the config, and its reply the weight."""

    arrays: str
    config: str
    weight: str


@dataclass(frozen=True)
class Options:
    """The arguments of `FSL`, whose docstring explains each. Bad ones are refused all together."""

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
    grow: bool
    seed: int | None
    evaluate_every: int
    evaluate_piece_rows: int | None
    connect_timeout: float
    fraction_train: float
    fraction_evaluate: float
    min_train_nodes: int
    min_evaluate_nodes: int
    min_available_nodes: int
    keys: RecordKeys

    def __post_init__(self) -> None:
        fraction_bits.check(self.fraction_bits)
        problems = [
            *self._problems_with_databases(),
            *self._problems_with_values(),
            *max_rows.check(self.transfer, self.max_rows, self.parameters),
        ]
        if problems:
            raise InputError(f"FSL cannot use these settings: {'; '.join(problems)}.")

    @property
    def sealed(self) -> bool:
        """Whether the databases keep the model from this process."""
        return self.databases != "embedded"

    @property
    def clients_needed(self) -> int:
        """How many clients must be connected before the run begins."""
        return max(self.min_available_nodes, self.min_train_nodes, self.parameters.min_clients)

    @property
    def needs_all_nodes(self) -> bool:
        """Whether every node is greeted before round 1, and not only when it is sampled.

        A seed samples by partition, database nodes must be found, a resume needs its clients, and
        with privacy all clients select the rows.
        """
        return (
            self.fraction_train == 1
            or self.seed is not None
            or self.databases == "nodes"
            or self.resume
            or self.parameters.privacy is not None
        )

    def bounds(self, layout: Layout) -> Bounds:
        """The limits that `max_rows` sets on this model's tables. The union transfer has none."""
        max_rows.check_names(layout, self.max_rows)
        if self.transfer != "own_rows" or self.max_rows is None:
            return ()
        return max_rows.bounds_of(layout, self.max_rows)

    def _problems_with_databases(self) -> Iterator[str]:
        if self.databases not in ("embedded", "servers", "nodes"):
            yield "databases must be 'embedded', 'servers' or 'nodes'"
        if self.federation and not self.sealed:
            yield "a federation needs databases='servers' or databases='nodes'"

        has_deployed_servers = self.databases == "servers" and self.federation is not None
        if has_deployed_servers and not self.coordinator_key:
            yield "a federation's database servers need coordinator_key"
        if not has_deployed_servers and (self.coordinator_key or self.root_certificates):
            yield "coordinator_key and root_certificates are for a federation with database servers"

        if not self.folder and (self.resume or self.sealed):
            yield "resume, database servers and database nodes need a directory"

    def _problems_with_values(self) -> Iterator[str]:
        # Each check negates what must hold, so that it refuses NaN too.
        if not 0 <= self.fraction_train <= 1:
            yield "fraction_train must be from 0 to 1"
        if not 0 <= self.fraction_evaluate <= 1:
            yield "fraction_evaluate must be from 0 to 1"
        if not (isinstance(self.server_lr, int | float) and 0 < self.server_lr <= MAX_SERVER_LR):
            yield f"server_lr must be above 0 and at most {MAX_SERVER_LR:g}"
        if not self.evaluate_every >= 1:
            yield "evaluate_every must be at least 1"
        if self.evaluate_piece_rows is not None and not self.evaluate_piece_rows >= 1:
            yield "evaluate_piece_rows must be at least 1"
        if self.seed is not None and not self.seed >= 0:
            yield "seed must not be negative"
        if type(self.tables) is str or type(self.private) is str:
            yield "tables and private must be lists of names"


def resolve_parameters(federation: Path | None, **named: Any) -> Parameters:
    """The protocol's parameters. One given as None is the federation file's, or the default."""
    given = {name: value for name, value in named.items() if value is not None}
    if not federation:
        return Parameters.resolve(**given)
    pinned = Federation.load(federation)
    values = msgspec.structs.asdict(pinned.protocol) | given
    parameters = Parameters.resolve(**values)
    pinned.check(parameters)
    return parameters


def resolve_transfer(
    federation: Path | None, transfer: str | None, most_rows: MaxRows | None
) -> tuple[str, MaxRows | None]:
    """`transfer` and `max_rows`. One given as None is the federation file's, or the default."""
    pinned = Federation.load(federation).transfer if federation else None
    if transfer is None:
        transfer = "union" if pinned is None else pinned.kind
    if pinned is not None:
        if most_rows is None:
            most_rows = pinned.max_rows
        pinned.check(transfer, most_rows)
    return transfer, most_rows


def usual_databases(federation: Path | None) -> str:
    """The value of `databases` for a user who has not given one."""
    if not federation:
        return "embedded"
    if Federation.load(federation).addresses:
        return "servers"
    return "nodes"
