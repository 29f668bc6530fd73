"""The experiment's configuration as typed values. `docs/configuration.md` explains each key."""

from typing import Annotated, Literal, TypeAlias, TypeVar

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from flwr_fsl.experiment.config.fault_settings import Faults
from flwr_fsl.protocol.messages import MAX_SERVER_LR
from flwr_fsl.protocol.parameters import MAX_CLIENTS, Parameters, Privacy, Randomness, Weighting
from flwr_fsl.recsys.architecture import Architecture, ModelName
from flwr_fsl.submodels import fraction_bits

Positive: TypeAlias = Annotated[int, Meta(ge=1)]
Natural: TypeAlias = Annotated[int, Meta(ge=0)]
Rate: TypeAlias = Annotated[float, Meta(ge=0, le=1e30)]
Portion: TypeAlias = Annotated[float, Meta(ge=0, le=1)]
# Below this range, exp(cosine / temperature) would overflow when items are scored.
Temperature: TypeAlias = Annotated[float, Meta(ge=0.02, le=100)]
Bits: TypeAlias = Annotated[int, Meta(ge=0, le=fraction_bits.MOST)]
Column: TypeAlias = str | int | None
StrategyName: TypeAlias = Literal["fsl", "fedavg", "secaggplus", "unmasked"]

MAX_SYNTHETIC_ITEMS = 100_000_000
_MAX_TIMEOUT_SECONDS = 12 * 60 * 60  # Flower drops a message that is older.
_VALUES_IN_AN_EVALUATED_PIECE = 2**20


class Group(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A group of keys, which refuses any that it does not know."""


_Group = TypeVar("_Group", bound=Group)


class Protocol(Group, frozen=True):
    """The `protocol.*` keys. Each is the argument of `FSL` that has the same name."""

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
    """The `data.*` keys."""

    name: Literal["ml100k", "gowalla", "file", "synthetic", "catalogue"]
    min_rating: float | None
    max_users: Positive | None
    holdout: Literal["test", "validation"]
    validation_items: Literal["random", "last"] = "random"

    # These belong to `data=file`, and some of them also to `data=catalogue`.
    path: str | None = None
    test_path: str | None = None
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

    # These belong to `data=synthetic`.
    items: Annotated[int, Meta(ge=0, le=MAX_SYNTHETIC_ITEMS)] = 0
    rows_per_client: Natural = 0


class Model(Group, frozen=True, omit_defaults=True):
    """The `model.*` keys."""

    name: ModelName
    dim: Annotated[int, Meta(ge=1, le=4096)]

    # These belong to `model=history`.
    temperature: Temperature = 0.16
    rank_temperature: Temperature | None = None


class Train(Group, frozen=True):
    """The `train.*` keys: how a client trains."""

    user_lr: Rate
    item_lr: Rate
    dense_lr: Rate
    l2: Rate
    batch_size: Positive
    epochs: Positive
    negative_pool: Natural
    max_rows: Annotated[int, Meta(ge=2)] | None = None
    bias_lr_factor: Rate = 1.0
    ranking_share: Portion = 0.0
    damping: Portion = 0.0
    lr_decay: Portion = 0.0
    lr_decay_rounds: Positive | None = None  # `rules.resolved` fills this in if the rates fall.

    def in_round(self, round: int) -> "Train":
        """These keys with the rates of one round. They fall in a straight line, and then stay."""
        if self.lr_decay_rounds is None or round == 1:
            return self
        progress = min(1, (round - 1) / max(1, self.lr_decay_rounds - 1))
        factor = 1 - self.lr_decay * progress
        return replace(
            self,
            user_lr=self.user_lr * factor,
            item_lr=self.item_lr * factor,
            dense_lr=self.dense_lr * factor,
        )


class FedAvgRates(Group, frozen=True):
    """The `fedavg.*` keys. For FedAvg and SecAgg+, each replaces a `train.*` or `model.*` key."""

    item_lr: Rate | None = None
    bias_lr_factor: Rate | None = None
    l2: Rate | None = None
    lr_decay: Portion | None = None
    temperature: Temperature | None = None
    rank_temperature: Temperature | None = None

    def applied_to(self, group: _Group) -> _Group:
        """The group, with those of its keys replaced that are set here."""
        own_values = {}
        for key, value in msgspec.structs.asdict(self).items():
            if value is not None and hasattr(group, key):
                own_values[key] = value
        return replace(group, **own_values)


class PrivacySettings(Group, frozen=True):
    """The `privacy.*` keys. Without an `epsilon`, the run has no differential privacy."""

    epsilon: float | None = None
    delta: float = 1e-5
    clip: float = 1.0


class Deployment(Group, frozen=True):
    """The `deployment.*` keys. A simulation sets none of them."""

    superlink: str | None
    federation: str | None
    coordinator_key: str | None = None
    root_certificates: str | None = None


class Settings(Group, frozen=True):
    """All keys of one run. The types check each key by itself, and `rules.py` the rest."""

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
    timeout: Annotated[float, Meta(gt=0, le=_MAX_TIMEOUT_SECONDS)]
    protocol: Protocol
    data: Data
    model: Model
    train: Train
    faults: Faults
    deployment: Deployment
    server_lr: Annotated[float, Meta(gt=0, le=MAX_SERVER_LR)] = 1.0
    privacy: PrivacySettings = PrivacySettings()
    supernodes: Positive | None = None
    fedavg: FedAvgRates = FedAvgRates()
    eval_users: Positive | None = 2000
    grow: bool = False

    def for_strategy(self, name: str) -> "Settings":
        """The settings with which this strategy trains and is scored."""
        if name not in ("fedavg", "secaggplus"):
            return self
        model = self.fedavg.applied_to(self.model)
        train = self.fedavg.applied_to(self.train)
        return replace(self, model=model, train=train)

    @property
    def parameters(self) -> Parameters:
        """The protocol's parameters, with those that the keys leave out filled in."""
        given = msgspec.structs.asdict(self.protocol)
        del given["fraction_bits"]
        del given["transfer"]
        privacy = None
        if self.privacy.epsilon is not None:
            privacy = Privacy(self.privacy.epsilon, self.privacy.delta, self.privacy.clip)
        return Parameters.resolve(**given, privacy=privacy)

    @property
    def architecture(self) -> Architecture:
        return Architecture(self.model.name, self.model.dim)

    @property
    def per_round(self) -> int:
        """How many clients a round samples."""
        return self.clients_per_round or self.clients

    @property
    def nodes(self) -> int:
        """How many SuperNodes the run needs."""
        if self.supernodes is None:
            return self.partitions
        return min(self.supernodes, self.partitions)

    @property
    def partitions(self) -> int:
        """How many nodes the strategies see: the clients, and then any database nodes."""
        if self.databases == "nodes" and "fsl" in self.strategies:
            return self.clients + self.parameters.N
        return self.clients

    @property
    def evaluate_piece_rows(self) -> int:
        """How many items a client scores at a time, so that it never holds a whole large table."""
        values_per_item = sum(self.architecture.tables.values())
        return _VALUES_IN_AN_EVALUATED_PIECE // values_per_item

    @property
    def clients_have_own_data(self) -> bool:
        """Whether each client reads a file of its own, and the ServerApp has only the item ids."""
        return self.data.name == "catalogue"

    @property
    def clients_evaluate(self) -> bool:
        """The history model is scored in one place, since each client would need all of it."""
        return self.eval_every > 0 and self.model.name != "history"

    @property
    def rank_temperature(self) -> float:
        """The temperature at which the history model ranks items."""
        if self.model.rank_temperature is None:
            return self.model.temperature
        return self.model.rank_temperature

    def evaluates(self, round: int) -> bool:
        """Whether the model is evaluated after this round."""
        if self.eval_every == 0:
            return False
        return round % self.eval_every == 0 or round == self.rounds
