"""The strategy that takes FedAvg's place."""

import copy
import dataclasses
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import msgspec
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from flwr_fsl.errors import InputError
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.server import logs
from flwr_fsl.flower.server.opening import open_run
from flwr_fsl.flower.server.options import Options, resolve_parameters, usual_databases
from flwr_fsl.flower.server.overrides import (
    NO_REPLIES,
    Overrides,
    offered_nodes,
    refuse_mixed_in,
    refuse_step,
    refuse_what_cannot_work,
)
from flwr_fsl.flower.server.round_report import RoundReport
from flwr_fsl.flower.server.steps import Steps
from flwr_fsl.protocol.parameters import Privacy, Randomness, Weighting
from flwr_fsl.protocol.store import Entry, Events
from flwr_fsl.submodels.describe import Structure, inspect
from flwr_fsl.submodels.fraction_bits import DEFAULT_BITS, FractionBits
from flwr_fsl.submodels.max_rows import MaxRows

if TYPE_CHECKING:
    import torch

log = logging.getLogger("flwr.fsl")

EvaluateFunction = Callable[[int, ArrayRecord], MetricRecord | None]
_SAMPLING = (
    "fraction_train",
    "fraction_evaluate",
    "min_train_nodes",
    "min_evaluate_nodes",
    "min_available_nodes",
)


class FSL(Strategy):
    """Secure federated submodel learning. Its ClientApp needs `FSLMod`.

    Parameters
    ----------
    model:
        A torch module, in which the embedding tables and tied weights are found.
    tables:
        The names of further arrays whose rows are submodels.
    private:
        Arrays that never leave their client: names, module names or glob patterns.
    E, delta, A, J, D, N, min_clients, weighting, randomness:
        The protocol's parameters. Those left out come from `federation`, or else follow from
        E=1, delta=0 and A=0.
    privacy:
        Differential privacy for each client's data, such as `Privacy(epsilon=8)`.
    server_lr:
        Scales the averaged step of each round.
    fraction_bits:
        The precision of weights, which must then stay within ±2^(29 − fraction_bits). A dict sets
        it by array name, module name or glob pattern, with "*" for the rest.
    transfer, max_rows:
        With "union", every client reads and writes all the rows that any client needs. With
        "own_rows", its traffic follows `max_rows`: the most rows of a table that it may declare,
        as one number or a dict by table. A table that the dict leaves out travels as in "union".
    databases:
        "embedded" keeps all databases in this process, which can then read the model. With
        "servers" each is an HTTP server of its own, and with "nodes" a SuperNode. If `federation`
        is given, the default follows from that file.
    federation:
        The federation file. A simulation makes its own, and starts its own servers.
    coordinator_key, root_certificates:
        For a federation's database servers: the private key that they answer to, and a PEM file
        of the certificates that TLS trusts, in place of the system's.
    directory, resume:
        Where the run keeps what it needs to be resumed, and whether to go on from there.
    seed:
        Fixes the choice of clients. No mask depends on it.
    evaluate_every:
        Evaluate in every so many rounds, and in the last.
    evaluate_piece_rows:
        Call the evaluate handler once for each piece of this many rows of every table, with the
        ids in `message.content["rows"]`. The metrics of the last call count.
    connect_timeout:
        Seconds to wait for one more node, while there are too few.
    callback:
        Called with a `RoundReport` after each round. If it returns True, the run ends there.

    The remaining parameters are FedAvg's. A subclass may override `configure_train` and
    `configure_evaluate` as it would FedAvg's, but cannot use their `arrays`.
    """

    def __init__(
        self,
        *,
        model: "torch.nn.Module | None" = None,
        tables: Sequence[str] = (),
        private: Sequence[str] = (),
        E: int | None = None,
        delta: float | str | Fraction | None = None,
        A: int | None = None,
        J: int | None = None,
        D: int | None = None,
        N: int | None = None,
        min_clients: int | None = None,
        weighting: Weighting | None = None,
        randomness: Randomness | None = None,
        privacy: Privacy | None = None,
        server_lr: float = 1.0,
        fraction_bits: FractionBits = DEFAULT_BITS,
        transfer: Literal["union", "own_rows"] = "union",
        max_rows: MaxRows | None = None,
        databases: Literal["embedded", "servers", "nodes"] | None = None,
        federation: str | PathLike[str] | None = None,
        coordinator_key: str | PathLike[str] | None = None,
        root_certificates: str | PathLike[str] | None = None,
        directory: str | PathLike[str] | None = None,
        resume: bool = False,
        seed: int | None = None,
        evaluate_every: int = 1,
        evaluate_piece_rows: int | None = None,
        connect_timeout: float = 60,
        callback: Callable[[RoundReport], bool | None] | None = None,
        fraction_train: float = 1.0,
        fraction_evaluate: float = 1.0,
        min_train_nodes: int = 2,
        min_evaluate_nodes: int = 2,
        min_available_nodes: int = 2,
        weighted_by_key: str = "num-examples",
        arrayrecord_key: str = "arrays",
        configrecord_key: str = "config",
        train_metrics_aggr_fn: None = None,
        evaluate_metrics_aggr_fn: None = None,
        _hooks: ServerHooks | None = None,
    ) -> None:
        if train_metrics_aggr_fn or evaluate_metrics_aggr_fn:
            raise InputError(
                f"A metrics_aggr_fn would never be called. {NO_REPLIES} Metrics come as weighted "
                "means, from which callback= can work out others."
            )
        if not (callback is None or callable(callback)):
            raise InputError("callback must be a function of one RoundReport.")
        file = _absolute(federation)
        self._options = Options(
            parameters=resolve_parameters(
                file,
                E=E,
                delta=delta,
                A=A,
                J=J,
                D=D,
                N=N,
                min_clients=min_clients,
                weighting=weighting,
                randomness=randomness,
                privacy=privacy,
            ),
            structure=Structure() if model is None else inspect(model),
            tables=tables,
            private=private,
            fraction_bits=fraction_bits,
            server_lr=server_lr,
            transfer=transfer,
            max_rows=max_rows,
            databases=usual_databases(file) if databases is None else databases,
            federation=file,
            coordinator_key=_absolute(coordinator_key),
            root_certificates=_absolute(root_certificates),
            folder=RunFolder(Path(directory).absolute()) if directory else None,
            resume=resume,
            seed=seed,
            evaluate_every=evaluate_every,
            evaluate_piece_rows=evaluate_piece_rows,
            connect_timeout=connect_timeout,
            fraction_train=fraction_train,
            fraction_evaluate=fraction_evaluate,
            min_train_nodes=min_train_nodes,
            min_evaluate_nodes=min_evaluate_nodes,
            min_available_nodes=min_available_nodes,
            keys=(arrayrecord_key, configrecord_key, weighted_by_key),
        )
        # FedAvg has these attributes, and its subclasses read and set them.
        self.fraction_train, self.fraction_evaluate = fraction_train, fraction_evaluate
        self.min_train_nodes, self.min_evaluate_nodes = min_train_nodes, min_evaluate_nodes
        self.min_available_nodes, self.weighted_by_key = min_available_nodes, weighted_by_key
        self.arrayrecord_key, self.configrecord_key = arrayrecord_key, configrecord_key
        self._hooks, self._callback = _hooks or ServerHooks(), callback
        self._events, self._costs = Events(), dict[int, dict[str, Any]]()
        self._privacy: dict[str, Any] | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        refuse_mixed_in(cls, FSL)

    @property
    def events(self) -> dict[str, Any]:
        """Counts of drop-outs, repairs and clipped values so far, and the list `liars`."""
        return msgspec.structs.asdict(self._events)

    @property
    def costs(self) -> dict[int, dict[str, Any]]:
        """The seconds and bytes of each round that the last `start` trained."""
        return copy.deepcopy(self._costs)

    @property
    def privacy(self) -> dict[str, Any] | None:
        """With privacy, what the run has spent so far.

        It has `epsilon`, `delta`, `noise_multiplier`, `rows_selected`, and in `selected` the ids
        of those rows by table.
        """
        return copy.deepcopy(self._privacy)

    def summary(self) -> None:
        log.info("\t├──> %s", self._options.parameters)
        log.info("\t├──> Databases: %s", self._options.databases)
        fractions = self.fraction_train, self.fraction_evaluate
        log.info("\t├──> Fractions of the clients: train %.3g, evaluate %.3g", *fractions)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: EvaluateFunction | None = None,
    ) -> Result:
        """Train until `num_rounds` rounds are committed. `timeout` is for each exchange.

        `Result.arrays` has private parameters at their initial values. Unless the databases are
        embedded it is empty, and the model is in `model.sealed`, for `open_sealed`.
        """
        refuse_what_cannot_work(self, FSL)
        options, result, began = self._present_options(), Result(), time.monotonic()
        if not (isinstance(num_rounds, int) and num_rounds >= 0 and timeout > 0):
            raise InputError("num_rounds must be a whole number from 0 up, and timeout above 0.")
        if evaluate_fn and options.sealed:
            raise InputError(
                f"evaluate_fn needs the model, which database {options.databases} keep from the "
                "ServerApp. Evaluate in the ClientApp, and use callback= to follow the metrics."
            )
        log.info("Starting %s strategy:", type(self).__name__)
        log.info("\t├──> Number of rounds: %d", num_rounds)
        self.summary()
        configs = {
            MessageType.TRAIN: ConfigRecord() if train_config is None else train_config,
            MessageType.EVALUATE: ConfigRecord() if evaluate_config is None else evaluate_config,
        }
        overrides = Overrides(self, FSL, configs, options.keys[:2])
        with open_run(
            options, self._hooks, grid, initial_arrays, num_rounds, timeout, overrides
        ) as run:
            self._events, self._costs = run.events, run.costs
            steps = Steps(run, overrides, grid, self._present_options)

            def evaluate(round: int) -> None:
                if (on_clients := steps.evaluate()) is not None:
                    log.info("\t└──> Evaluation on the clients: %s", on_clients)
                if evaluate_fn:
                    here = evaluate_fn(round, run.read_model())
                    log.info("\t└──> Global evaluation of round %d: %s", round, here)
                    if here is not None:
                        result.evaluate_metrics_serverapp[round] = here

            def is_evaluated(round: int) -> bool:
                return round % options.evaluate_every == 0 or round == num_rounds

            if run.committed > 0 and self._callback and overrides.has(MessageType.TRAIN):
                log.warning(
                    "A resume calls configure_train again for the earlier rounds, but not the "
                    "callback. If that steers the config, restore its state yourself"
                )
            steps.begin(num_rounds)
            self._privacy = run.privacy()
            # The last committed round's evaluation may be outstanding.
            if is_evaluated(run.committed):
                evaluate(run.committed)
            for round in range(run.committed + 1, num_rounds + 1):
                log.info("")
                log.info("[ROUND %d/%d]", round, num_rounds)
                entry = steps.train(another=round < num_rounds)
                self._privacy = run.privacy()
                logs.trained(entry, run.costs[round], run.layout)
                if is_evaluated(round):
                    evaluate(round)
                if self._is_told_to_stop(entry, result):
                    log.info("The callback ends the run after round %d", round)
                    if not is_evaluated(round):
                        evaluate(round)
                    break
            run.finish(result)
        logs.finished(result, began)
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """FedAvg's messages to the round's sample, for an override to change."""
        return self._configure(MessageType.TRAIN, server_round, arrays, config)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """FedAvg's messages to the round's sample, for an override to change."""
        return self._configure(MessageType.EVALUATE, server_round, arrays, config)

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> NoReturn:
        """Not available: the server never holds the updates."""
        refuse_step("aggregate_train")

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> NoReturn:
        """Not available: the server never holds a client's metrics."""
        refuse_step("aggregate_evaluate")

    def _configure(
        self, kind: str, round: int, arrays: ArrayRecord, config: ConfigRecord
    ) -> Iterable[Message]:
        nodes = offered_nodes(f"configure_{kind}")
        config["server-round"] = round
        record = RecordDict({self.arrayrecord_key: arrays, self.configrecord_key: config})
        return self._construct_messages(record, nodes, kind)

    def _construct_messages(
        self, record: RecordDict, node_ids: list[int], message_type: str
    ) -> Iterable[Message]:
        """Overrides that were written for FedAvg call this by name."""
        return [Message(record, node, message_type) for node in node_ids]

    def _present_options(self) -> Options:
        keys = self.arrayrecord_key, self.configrecord_key, self.weighted_by_key
        sampling = {name: getattr(self, name) for name in _SAMPLING}
        return dataclasses.replace(self._options, keys=keys, **sampling)

    def _is_told_to_stop(self, entry: Entry, result: Result) -> bool:
        if not self._callback:
            return False
        round = entry.commit.round
        answer = self._callback(
            RoundReport(
                round,
                MetricRecord(dict(entry.train_metrics)) if entry.train_metrics else None,
                MetricRecord(dict(entry.evaluate_metrics)) if entry.evaluate_metrics else None,
                result.evaluate_metrics_serverapp.get(round),
                copy.deepcopy(self._costs[round]),
                copy.deepcopy(self.events),
            )
        )
        # A callback such as `file.write` returns something without meaning to stop.
        is_boolean = isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))
        return is_boolean and bool(answer)


def _absolute(path: str | PathLike[str] | None) -> Path | None:
    return Path(path).absolute() if path else None
