"""The strategy that takes FedAvg's place."""

import copy
import dataclasses
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import msgspec
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from flwr_fsl.errors import InputError
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.server import logs
from flwr_fsl.flower.server.opening import open_run
from flwr_fsl.flower.server.options import (
    Options,
    RecordKeys,
    resolve_parameters,
    resolve_transfer,
    usual_databases,
)
from flwr_fsl.flower.server.overrides import (
    NO_REPLIES,
    Overrides,
    offered_nodes,
    refuse_mixed_in,
    refuse_step,
    refuse_what_cannot_work,
)
from flwr_fsl.flower.server.rounds import EvaluateFunction, RoundReport, Rounds
from flwr_fsl.flower.server.steps import Steps
from flwr_fsl.protocol.parameters import Privacy, Randomness, Weighting
from flwr_fsl.protocol.store import Events
from flwr_fsl.submodels.describe import Structure, inspect
from flwr_fsl.submodels.fraction_bits import DEFAULT_BITS, FractionBits
from flwr_fsl.submodels.max_rows import MaxRows

if TYPE_CHECKING:
    import torch

log = logging.getLogger("flwr.fsl")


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
        If they are left out, `federation` may pin them. Otherwise the transfer is "union".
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
    grow:
        Lets a resume take initial arrays whose tables and private arrays have more rows at their
        ends. Trained rows stay, and new rows take their initial values.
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
        transfer: Literal["union", "own_rows"] | None = None,
        max_rows: MaxRows | None = None,
        databases: Literal["embedded", "servers", "nodes"] | None = None,
        federation: str | PathLike[str] | None = None,
        coordinator_key: str | PathLike[str] | None = None,
        root_certificates: str | PathLike[str] | None = None,
        directory: str | PathLike[str] | None = None,
        resume: bool = False,
        grow: bool = False,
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
        if callback is not None and not callable(callback):
            raise InputError("callback must be a function of one RoundReport.")

        federation_file = _absolute(federation)
        parameters = resolve_parameters(
            federation_file,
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
        )
        resolved_transfer, max_rows = resolve_transfer(federation_file, transfer, max_rows)
        self._options = Options(
            parameters=parameters,
            structure=Structure() if model is None else inspect(model),
            tables=_kept(tables),
            private=_kept(private),
            fraction_bits=fraction_bits,
            server_lr=server_lr,
            transfer=resolved_transfer,
            max_rows=max_rows,
            databases=usual_databases(federation_file) if databases is None else databases,
            federation=federation_file,
            coordinator_key=_absolute(coordinator_key),
            root_certificates=_absolute(root_certificates),
            folder=RunFolder(Path(directory).absolute()) if directory else None,
            resume=resume,
            grow=grow,
            seed=seed,
            evaluate_every=evaluate_every,
            evaluate_piece_rows=evaluate_piece_rows,
            connect_timeout=connect_timeout,
            fraction_train=fraction_train,
            fraction_evaluate=fraction_evaluate,
            min_train_nodes=min_train_nodes,
            min_evaluate_nodes=min_evaluate_nodes,
            min_available_nodes=min_available_nodes,
            keys=RecordKeys(arrayrecord_key, configrecord_key, weighted_by_key),
        )
        self._hooks = ServerHooks() if _hooks is None else _hooks
        self._callback = callback

        # FedAvg has these attributes, and its subclasses read and set them.
        self.fraction_train = fraction_train
        self.fraction_evaluate = fraction_evaluate
        self.min_train_nodes = min_train_nodes
        self.min_evaluate_nodes = min_evaluate_nodes
        self.min_available_nodes = min_available_nodes
        self.weighted_by_key = weighted_by_key
        self.arrayrecord_key = arrayrecord_key
        self.configrecord_key = configrecord_key

        # `start` fills these in, for the properties of the same names.
        self._events = Events()
        self._costs: dict[int, dict[str, Any]] = {}
        self._privacy: dict[str, Any] | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        refuse_mixed_in(cls, base=FSL)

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
        of those rows by table. `votes` has their noisy votes, for the tables that had a vote.
        """
        return copy.deepcopy(self._privacy)

    def summary(self) -> None:
        """Log the strategy's settings."""
        log.info("\t├──> %s", self._options.parameters)
        log.info("\t├──> Databases: %s", self._options.databases)
        log.info(
            "\t├──> Fractions of the clients: train %.3g, evaluate %.3g",
            self.fraction_train,
            self.fraction_evaluate,
        )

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
        refuse_what_cannot_work(self, base=FSL)
        options = self._present_options()
        began = time.monotonic()
        _check_start(options, num_rounds, timeout, evaluate_fn)

        log.info("Starting %s strategy:", type(self).__name__)
        log.info("\t├──> Number of rounds: %d", num_rounds)
        self.summary()

        configs = {
            MessageType.TRAIN: ConfigRecord() if train_config is None else train_config,
            MessageType.EVALUATE: ConfigRecord() if evaluate_config is None else evaluate_config,
        }
        overrides = Overrides(self, base=FSL, configs=configs, keys=options.keys)
        with open_run(
            options, self._hooks, grid, initial_arrays, num_rounds, timeout, overrides
        ) as run:
            self._events = run.events
            self._costs = run.costs

            def note_privacy() -> None:
                self._privacy = run.privacy()

            if run.committed > 0 and self._callback and overrides.has(MessageType.TRAIN):
                log.warning(
                    "A resume calls configure_train again for the earlier rounds, but not the "
                    "callback. If that steers the config, restore its state yourself"
                )
            rounds = Rounds(
                run=run,
                steps=Steps(run, overrides, grid, self._present_options),
                num_rounds=num_rounds,
                evaluate_every=options.evaluate_every,
                evaluate_fn=evaluate_fn,
                callback=self._callback,
                note_privacy=note_privacy,
            )
            result = rounds.run_all()
        logs.finished(result, began)
        if options.sealed and options.folder:
            logs.sealed(options.folder, options.federation)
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
        """What `configure_train` and `configure_evaluate` give an override that calls them."""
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
        """The options, with the present values of FedAvg's attributes, which users may set."""
        return dataclasses.replace(
            self._options,
            fraction_train=self.fraction_train,
            fraction_evaluate=self.fraction_evaluate,
            min_train_nodes=self.min_train_nodes,
            min_evaluate_nodes=self.min_evaluate_nodes,
            min_available_nodes=self.min_available_nodes,
            keys=RecordKeys(self.arrayrecord_key, self.configrecord_key, self.weighted_by_key),
        )


def _check_start(
    options: Options, num_rounds: int, timeout: float, evaluate_fn: EvaluateFunction | None
) -> None:
    """Refuse arguments of `FSL.start` that cannot work."""
    is_whole_number = isinstance(num_rounds, int) and num_rounds >= 0
    if not (is_whole_number and timeout > 0):
        raise InputError("num_rounds must be a whole number from 0 up, and timeout above 0.")
    if evaluate_fn and options.sealed:
        raise InputError(
            f"evaluate_fn needs the model, which database {options.databases} keep from the "
            "ServerApp. Evaluate in the ClientApp, and use callback= to follow the metrics."
        )


def _absolute(path: str | PathLike[str] | None) -> Path | None:
    return Path(path).absolute() if path else None


def _kept(names: Sequence[str]) -> Sequence[str]:
    """An iterator is read once and for all, or a second `start` would find no private arrays."""
    return tuple(names) if isinstance(names, Iterator) else names
