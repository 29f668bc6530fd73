"""The strategy that takes FedAvg's place."""

import copy
import logging
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import msgspec
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from flwr_fsl.errors import InputError
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.server.opening import open_run
from flwr_fsl.flower.server.options import Options, resolve_parameters
from flwr_fsl.protocol.parameters import Privacy, Randomness, Weighting
from flwr_fsl.protocol.store import Events
from flwr_fsl.submodels.describe import Structure, inspect
from flwr_fsl.submodels.fraction_bits import DEFAULT_BITS, FractionBits
from flwr_fsl.submodels.max_rows import MaxRows

if TYPE_CHECKING:
    import torch

log = logging.getLogger("flwr.fsl")

EvaluateFunction = Callable[[int, ArrayRecord], MetricRecord | None]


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
        "nodes", the default if `federation` is given, each is a SuperNode.
    federation:
        The federation file. A simulation makes its own.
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

    The remaining parameters are FedAvg's.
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
        databases: Literal["embedded", "nodes"] | None = None,
        federation: str | PathLike[str] | None = None,
        directory: str | PathLike[str] | None = None,
        resume: bool = False,
        seed: int | None = None,
        evaluate_every: int = 1,
        evaluate_piece_rows: int | None = None,
        connect_timeout: float = 60,
        fraction_train: float = 1.0,
        fraction_evaluate: float = 1.0,
        min_train_nodes: int = 2,
        min_evaluate_nodes: int = 2,
        min_available_nodes: int = 2,
        weighted_by_key: str = "num-examples",
        arrayrecord_key: str = "arrays",
        configrecord_key: str = "config",
        _hooks: ServerHooks | None = None,
    ) -> None:
        file = Path(federation).absolute() if federation else None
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
            databases=("nodes" if file else "embedded") if databases is None else databases,
            federation=file,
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
        self._hooks = _hooks or ServerHooks()
        self._events, self._costs = Events(), dict[int, dict[str, Any]]()
        self._privacy: dict[str, Any] | None = None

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
        place = "as nodes" if self._options.sealed else "embedded"
        log.info("\t└──> %s, databases %s", self._options.parameters, place)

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

        `Result.arrays` has private parameters at their initial values. With database nodes it
        is empty, and the model is in `model.sealed`, for `open_sealed`.
        """
        if not (isinstance(num_rounds, int) and num_rounds >= 0 and timeout > 0):
            raise InputError("num_rounds must be a whole number from 0 up, and timeout above 0.")
        if evaluate_fn and self._options.sealed:
            raise InputError(
                "evaluate_fn needs the model, which database nodes keep from the server. "
                "Evaluate in the ClientApp."
            )
        log.info("Starting %s strategy:", type(self).__name__)
        self.summary()
        options, result = self._options, Result()
        configs = train_config or ConfigRecord(), evaluate_config or ConfigRecord()
        with open_run(
            options, self._hooks, grid, initial_arrays, num_rounds, timeout, *configs
        ) as run:
            self._events, self._costs = run.events, run.costs
            run.begin()
            self._privacy = run.privacy()
            # Start at the last committed round, whose evaluation may be outstanding.
            for round in range(run.committed, num_rounds + 1):
                if round > run.committed:
                    entry = run.train(another=round < num_rounds)
                    self._privacy = run.privacy()
                    log.info(
                        "[ROUND %d] %d clients, a union of %d rows, %s",
                        *(round, len(entry.clients), entry.union, entry.train_metrics),
                    )
                if round % options.evaluate_every and round < num_rounds:
                    continue
                if (on_clients := run.evaluate()) is not None:
                    log.info("\t└──> Evaluation: %s", on_clients)
                if evaluate_fn and (here := evaluate_fn(round, run.read_model())) is not None:
                    result.evaluate_metrics_serverapp[round] = here
            run.finish(result)
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> NoReturn:
        """Not available: a round is several exchanges, which `start` runs."""
        raise InputError("An FSL round takes several exchanges. Call start() and not its steps.")

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> NoReturn:
        """Not available: the server never holds the updates."""
        raise InputError("FSL's server never holds the updates. Call start() and not its steps.")

    configure_evaluate = configure_train
    aggregate_evaluate = aggregate_train
