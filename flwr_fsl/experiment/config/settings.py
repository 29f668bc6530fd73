"""The experiment's configuration as typed values, and the rules across its keys."""

from fractions import Fraction
from typing import Annotated, Literal, TypeAlias

import msgspec
from msgspec import Meta

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.fault_settings import Faults
from flwr_fsl.protocol.messages import MAX_SERVER_LR
from flwr_fsl.protocol.parameters import MAX_CLIENTS, Parameters, Privacy, Randomness, Weighting
from flwr_fsl.recsys.architecture import Architecture
from flwr_fsl.submodels import fraction_bits, max_rows
from flwr_fsl.submodels.describe import unknown

Positive: TypeAlias = Annotated[int, Meta(ge=1)]
Natural: TypeAlias = Annotated[int, Meta(ge=0)]
Rate: TypeAlias = Annotated[float, Meta(ge=0, le=1e30)]
Bits: TypeAlias = Annotated[int, Meta(ge=0, le=fraction_bits.MOST)]
Column: TypeAlias = str | int | None
StrategyName: TypeAlias = Literal["fsl", "fedavg", "secaggplus"]

MAX_SYNTHETIC_ITEMS = 100_000_000
_EVALUATE_VALUES = 2**20  # in one piece


class Group(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Protocol(Group, frozen=True):
    E: int
    delta: float | str
    A: int
    J: int | None
    D: int | None
    N: int | None
    min_clients: int
    weighting: Weighting
    randomness: Randomness
    fraction_bits: Bits | dict[str, Bits]
    transfer: Literal["union", "own_rows"] = "union"


class Data(Group, frozen=True, omit_defaults=True):
    name: Literal["ml100k", "file", "synthetic"]
    min_rating: float | None
    max_users: Positive | None
    holdout: Literal["test", "validation"]
    path: str | None = None
    user_column: Column = None
    item_column: Column = None
    rating_column: Column = None
    time_column: Column = None
    label_column: Column = None
    delimiter: str | None = None
    item_separator: str | None = None
    encoding: str | None = None
    header: bool | None = None
    date_format: str | None = None
    layout: Literal["table", "lists"] | None = None
    skip_bad_lines: bool = False
    skip_missing_ids: bool = False
    items: Annotated[int, Meta(ge=0, le=MAX_SYNTHETIC_ITEMS)] = 0
    rows_per_client: Natural = 0


class Model(Group, frozen=True):
    name: Literal["mf", "neumf"]
    dim: Annotated[int, Meta(ge=1, le=4096)]


class Train(Group, frozen=True):
    user_lr: Rate
    item_lr: Rate
    dense_lr: Rate
    l2: Rate
    batch_size: Positive
    epochs: Positive
    negative_pool: Natural
    max_rows: Annotated[int, Meta(ge=2)] | None = None


class PrivacySettings(Group, frozen=True):
    epsilon: float | None = None
    delta: float = 1e-5
    clip: float = 1.0


class Deployment(Group, frozen=True):
    superlink: str | None
    federation: str | None
    coordinator_key: str | None = None
    root_certificates: str | None = None


class Settings(Group, frozen=True):
    strategies: Annotated[tuple[StrategyName, ...], Meta(min_length=1)]
    runtime: Literal["flower", "local"]
    databases: Literal["embedded", "servers", "nodes"]
    rounds: Positive
    clients: Positive
    clients_per_round: Annotated[int, Meta(ge=1, le=MAX_CLIENTS)] | None
    seed: Annotated[int, Meta(ge=0, le=2**62)]
    eval_every: Natural
    output_dir: str
    resume: bool
    timeout: Annotated[float, Meta(gt=0, le=43_200)]
    protocol: Protocol
    data: Data
    model: Model
    train: Train
    faults: Faults
    deployment: Deployment
    server_lr: Annotated[float, Meta(gt=0, le=MAX_SERVER_LR)] = 1.0
    privacy: PrivacySettings = PrivacySettings()

    @property
    def parameters(self) -> Parameters:
        given = msgspec.structs.asdict(self.protocol)
        del given["fraction_bits"], given["transfer"]
        epsilon, delta, clip = msgspec.structs.astuple(self.privacy)
        privacy = None if epsilon is None else Privacy(epsilon, delta, clip)
        return Parameters.resolve(**given, privacy=privacy)

    @property
    def architecture(self) -> Architecture:
        return Architecture(self.model.name, self.model.dim)

    @property
    def per_round(self) -> int:
        return self.clients_per_round or self.clients

    @property
    def nodes(self) -> int:
        """How many SuperNodes the run needs."""
        as_nodes = self.databases == "nodes" and "fsl" in self.strategies
        return self.clients + self.parameters.N * as_nodes

    @property
    def evaluate_piece_rows(self) -> int:
        return _EVALUATE_VALUES // sum(self.architecture.tables.values())

    def evaluates(self, round: int) -> bool:
        return bool(self.eval_every) and (round % self.eval_every == 0 or round == self.rounds)

    def resolved(self) -> "Settings":
        """Checked, and with the protocol's parameters filled in."""
        p = self.parameters
        if problems := self._problems(p):
            raise InputError(" ".join(problems))
        exact = float(Fraction(p.delta))
        delta = exact if Fraction(str(exact)) == Fraction(p.delta) else p.delta
        protocol = msgspec.structs.replace(self.protocol, J=p.J, D=p.D, N=p.N, delta=delta)
        return msgspec.structs.replace(self, protocol=protocol)

    def _problems(self, p: Parameters) -> list[str]:
        data, faults, deployment = self.data, self.faults, self.deployment
        key = "clients_per_round" if self.clients_per_round else "clients"
        fewest = max(
            p.min_clients * ("fsl" in self.strategies), 3 * ("secaggplus" in self.strategies)
        )
        bits, arrays = self.protocol.fraction_bits, self.architecture.shapes(1)
        own_servers = self.databases == "servers" and deployment.federation
        rules = [
            *(
                (
                    fraction_bits.matching(name, arrays),
                    f"In fraction_bits, {unknown(name, arrays)}.",
                )
                for name in (bits if isinstance(bits, dict) else ())
            ),
            (
                self.per_round <= self.clients,
                f"clients_per_round ≤ clients must hold; use clients_per_round={self.clients}.",
            ),
            (
                self.per_round >= fewest,
                f"A secure sum needs at least {fewest} clients (protocol.min_clients), but "
                f"{key}={self.per_round}; use {key}={fewest}.",
            ),
            (
                self.per_round <= MAX_CLIENTS,
                f"A round takes at most {MAX_CLIENTS} clients; set clients_per_round.",
            ),
            (
                len(set(self.strategies)) == len(self.strategies),
                "strategies names one twice; name each once.",
            ),
            (data.name != "file" or data.path, "data=file needs a file; add data.path=<file>."),
            (
                data.name != "synthetic" or 2 <= data.rows_per_client <= data.items,
                "2 ≤ data.rows_per_client ≤ data.items must hold; use data.rows_per_client="
                f"{max(2, min(data.rows_per_client, data.items))} and at least as many items.",
            ),
            (
                faults.liars <= p.A,
                f"faults.liars ≤ protocol.A must hold, as more liars can go unnoticed; use "
                f"protocol.A={faults.liars}.",
            ),
            (
                (faults.destroy_database_at or 0) <= self.rounds,
                f"faults.destroy_database_at is after the last round; use at most {self.rounds}.",
            ),
            (
                not (deployment.superlink and self.runtime == "local"),
                "deployment.superlink needs runtime=flower.",
            ),
            (
                not deployment.superlink or self.databases == "embedded" or deployment.federation,
                f"Deployed database {self.databases} need deployment.federation=<file>.",
            ),
            (
                not deployment.federation
                or (
                    self.databases != "embedded"
                    and (self.strategies, self.runtime) == (("fsl",), "flower")
                ),
                "Nodes with a federation file answer only FSL, with databases=servers or "
                "databases=nodes; use one of those, and strategies=[fsl] runtime=flower.",
            ),
            (
                deployment.coordinator_key or not own_servers,
                "A federation's database servers need deployment.coordinator_key=<file>.",
            ),
            (
                own_servers or not (deployment.coordinator_key or deployment.root_certificates),
                "deployment.coordinator_key and deployment.root_certificates need "
                "databases=servers and deployment.federation=<file>.",
            ),
            (
                not (own_servers and faults.liars),
                "faults.liars cannot reach a deployed server, which runs only its own code.",
            ),
            (
                not (deployment.federation and faults.destroy_database_at),
                "faults.destroy_database_at cannot reach a deployed store; delete that by hand.",
            ),
        ]
        own_rows = max_rows.check(self.protocol.transfer, self.train.max_rows, p)
        return [text for holds, text in rules if not holds] + [
            f"protocol.{text.replace('max_rows', 'train.max_rows')}." for text in own_rows
        ]
