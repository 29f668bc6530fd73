"""The strategy that takes FedAvg's place."""

import logging
import secrets
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import msgspec
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.errors import InputError
from flwr_fsl.flower import numeric_warnings, sampling
from flwr_fsl.flower.calls import Handling, Terms
from flwr_fsl.flower.directory import Directory
from flwr_fsl.flower.embedded import Embedded
from flwr_fsl.flower.federation import Federation
from flwr_fsl.flower.folder import RunFolder
from flwr_fsl.flower.network import Briefing, FlowerNetwork
from flwr_fsl.flower.records import to_record, view_record
from flwr_fsl.flower.run_journal import open_journal, recover, stored_layout
from flwr_fsl.flower.sealed_model import write_sealed
from flwr_fsl.protocol.coordinator import Coordinator
from flwr_fsl.protocol.database import Database
from flwr_fsl.protocol.messages import Party
from flwr_fsl.protocol.owner import Owner
from flwr_fsl.protocol.parameters import MAX_CLIENTS, Parameters, Randomness, Weighting
from flwr_fsl.protocol.store import Entry, Events
from flwr_fsl.protocol.switchboard import Network
from flwr_fsl.protocol.training_round import Sampler
from flwr_fsl.storage.files import exclusive
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.submodels import fraction_bits as precision
from flwr_fsl.submodels.describe import Structure, describe, inspect
from flwr_fsl.submodels.layout import Arrays, InitialModel, Layout, assemble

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
    fraction_bits:
        The precision of weights, which must then stay within ±2^(29 − fraction_bits). A dict sets
        it by array name, module name or glob pattern, with "*" for the rest.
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
        fraction_bits: precision.FractionBits = precision.DEFAULT,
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
    ) -> None:
        named = {"E": E, "delta": delta, "A": A, "J": J, "D": D, "N": N, "min_clients": min_clients}
        named |= {"weighting": weighting, "randomness": randomness}
        given: dict[str, Any] = {name: value for name, value in named.items() if value is not None}
        self._federation = Path(federation).absolute() if federation else None
        if self._federation:
            pinned = Federation.load(self._federation)
            self._parameters = Parameters.resolve(**msgspec.structs.asdict(pinned.protocol) | given)
            pinned.check(self._parameters)
        else:
            self._parameters = Parameters.resolve(**given)
        self._sealed = databases == "nodes" or bool(federation)
        precision.check(fraction_bits)
        rules = [
            (databases in (None, "embedded", "nodes"), "databases must be 'embedded' or 'nodes'"),
            (databases != "embedded" or not federation, "a federation needs databases='nodes'"),
            (
                directory or not (resume or self._sealed),
                "resume and database nodes need a directory",
            ),
            (0 < fraction_train <= 1, "fraction_train must be above 0 and at most 1"),
            (0 <= fraction_evaluate <= 1, "fraction_evaluate must be from 0 to 1"),
            (evaluate_every >= 1, "evaluate_every must be at least 1"),
            (
                evaluate_piece_rows is None or evaluate_piece_rows >= 1,
                "evaluate_piece_rows must be at least 1",
            ),
            (seed is None or seed >= 0, "seed must not be negative"),
            (str not in (type(tables), type(private)), "tables and private must be lists of names"),
        ]
        if broken := [text for holds, text in rules if not holds]:
            raise InputError(f"FSL cannot use these settings: {'; '.join(broken)}.")

        self._structure = Structure() if model is None else inspect(model)
        self._tables, self._private, self._fraction_bits = tables, private, fraction_bits
        self._folder = RunFolder(Path(directory).absolute()) if directory else None
        self._resume, self._connect_timeout = resume, connect_timeout
        self._seed = secrets.randbits(63) if seed is None else seed
        self._evaluate_every, self._piece_rows = evaluate_every, evaluate_piece_rows
        self._train_share = fraction_train, min_train_nodes
        self._evaluate_share = fraction_evaluate, min_evaluate_nodes
        self._min_available = max(
            min_available_nodes, min_train_nodes, self._parameters.min_clients
        )
        self._keys = arrayrecord_key, configrecord_key, weighted_by_key
        self._events = Events()

    @property
    def events(self) -> dict[str, Any]:
        """Counts of drop-outs, repairs and clipped values so far, and the list `liars`."""
        return msgspec.structs.asdict(self._events)

    def summary(self) -> None:
        log.info(
            "\t└──> %s, databases %s", self._parameters, "as nodes" if self._sealed else "embedded"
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

        `Result.arrays` has private parameters at their initial values. With database nodes it
        is empty, and the model is in `model.sealed`, for `open_sealed`.
        """
        if not (isinstance(num_rounds, int) and num_rounds >= 0 and timeout > 0):
            raise InputError("num_rounds must be a whole number from 0 up, and timeout above 0.")
        if evaluate_fn and self._sealed:
            raise InputError(
                "evaluate_fn needs the model, which database nodes keep from the server. "
                "Evaluate in the ClientApp."
            )
        arrays = view_record(initial_arrays)
        layout = describe(arrays, self._structure, self._tables, self._private, self._fraction_bits)
        folder, parameters = self._folder, self._parameters
        log.info("Starting %s strategy:", type(self).__name__)
        self.summary()
        with (
            exclusive(folder.path) if folder else nullcontext(),
            Embedded(0 if self._sealed else parameters.N, folder, self._database) as embedded,
        ):
            journal = open_journal(folder, self._resume, parameters, layout)
            federation = self._federation
            if self._sealed and folder and not federation:
                federation = folder.simulate_federation(parameters)
            briefing = Briefing(
                Terms(parameters, self._sealed, str(folder.path) if folder else None),
                Handling(layout, *self._keys, in_pieces=self._piece_rows is not None),
                train_config or ConfigRecord(),
                evaluate_config or ConfigRecord(),
                ArrayRecord({name: initial_arrays[name] for name in layout.private}),
                {client: e.commit.round for e in journal.entries for client in e.clients},
                max(0, len(journal.entries) - 1),
            )
            network = FlowerNetwork(grid, timeout, briefing, embedded, federation)
            network.directory.wait(self._min_available, parameters, self._connect_timeout)
            coordinator = self._begin(journal, network, arrays, num_rounds)
            layout = briefing.handling.layout
            self._numbers = numeric_warnings.NumericWarnings(layout, arrays)
            del arrays
            result = self._run_rounds(coordinator, network, num_rounds, evaluate_fn)
            coordinator.settle(network.directory.clients)
            if self._sealed and folder:
                write_sealed(folder.sealed_model, grid.run.run_id, layout, coordinator.export())
                coordinator.save_events()
            else:
                result.arrays, owner = _read_model(coordinator, briefing)
                coordinator.save_events()
                # These are not saved, since a resumed run meets the same weights again.
                numeric_warnings.after_export(layout, owner)
                self._events.clipped += owner.clamped.total()
            self._finish(journal.entries, result)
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

    def _begin(
        self, journal: RoundJournal, network: FlowerNetwork, initial: Arrays, num_rounds: int
    ) -> Coordinator:
        """Share the initial model, or else bring the databases up to the last commit."""
        handling = network.briefing.handling
        if self._resume and not journal.entries:
            recover(journal, network, handling.layout)
        layout = stored_layout(journal.heading.setup.model, handling.layout)
        assert layout
        network.briefing.handling = msgspec.structs.replace(handling, layout=layout)
        if (done := len(journal.entries) - 1) > num_rounds:
            raise InputError(f"The run has already done {done} rounds. Ask for at least as many.")
        coordinator = Coordinator(
            journal.heading.setup, self._network(network), journal, SystemSource(), layout.sizes
        )
        self._events = coordinator.events
        if not journal.entries:
            coordinator.share(InitialModel(layout, initial), network.address)
            return coordinator
        if network.briefing.trained.keys() - network.directory.nodes.keys():
            log.warning(
                "Some of the run's clients are not back. One that returns under a new identity, "
                "without fsl-state, starts its private parameters afresh"
            )
        coordinator.settle(network.directory.clients, scan=True)
        return coordinator

    def _run_rounds(
        self,
        coordinator: Coordinator,
        network: FlowerNetwork,
        last: int,
        evaluate_fn: EvaluateFunction | None,
    ) -> Result:
        entries, result = coordinator.journal.entries, Result()
        directory, briefing = network.directory, network.briefing
        # Start at the last committed round, whose evaluation may be outstanding.
        for round in range(len(entries) - 1, last + 1):
            if round == len(entries):
                directory.refresh()
                entry = self._train(coordinator, self._sampler(directory), round < last)
                self._numbers.after_round(entry)
                briefing.trained |= dict.fromkeys(entry.clients, round)
            if round % self._evaluate_every and round < last:
                continue
            if round and self._evaluate_share[0] and entries[-1].evaluate_metrics is None:
                clients = self._sample(directory, self._evaluate_share, round, evaluate=True)
                self._evaluate(coordinator, clients, briefing.handling.layout)
            metrics = (
                evaluate_fn(round, _read_model(coordinator, briefing)[0]) if evaluate_fn else None
            )
            if metrics is not None:
                result.evaluate_metrics_serverapp[round] = metrics
        return result

    def _sampler(self, directory: Directory) -> Sampler:
        return lambda round, retry: self._sample(directory, self._train_share, round, retry)

    def _sample(
        self,
        directory: Directory,
        share: tuple[float, int],
        round: int,
        retry: int = 0,
        evaluate: bool = False,
    ) -> list[str]:
        fraction, fewest = share
        count = max(int(len(directory.clients) * fraction), fewest, self._parameters.min_clients)
        if count > MAX_CLIENTS:
            raise InputError(f"A round takes at most {MAX_CLIENTS} clients. Sample fewer.")
        return sampling.sample(directory.clients, count, self._seed, round, retry, evaluate)

    # The experiment's subclass measures these steps and injects faults around them.

    def _database(self, database: Database) -> Party:
        return database

    def _network(self, network: FlowerNetwork) -> Network:
        return network

    def _train(self, coordinator: Coordinator, sample: Sampler, another: bool) -> Entry:
        entry = coordinator.train(sample, another)
        log.info(
            "[ROUND %d] %d clients, a union of %d rows, %s",
            *(entry.commit.round, len(entry.clients), entry.union, entry.train_metrics),
        )
        return entry

    def _evaluate(self, coordinator: Coordinator, clients: list[str], layout: Layout) -> None:
        log.info(
            "\t└──> Evaluation: %s", coordinator.evaluate(clients, layout.slices(self._piece_rows))
        )

    def _finish(self, entries: list[Entry], result: Result) -> None:
        for round, entry in enumerate(entries[1:], start=1):
            if entry.clients:
                result.train_metrics_clientapp[round] = MetricRecord(dict(entry.train_metrics))
            if entry.evaluate_metrics:
                result.evaluate_metrics_clientapp[round] = MetricRecord(
                    dict(entry.evaluate_metrics)
                )


def _read_model(coordinator: Coordinator, briefing: Briefing) -> tuple[ArrayRecord, Owner]:
    layout = briefing.handling.layout
    owner = Owner(layout.sizes)
    shared = to_record(assemble(layout, map(owner.read, coordinator.export())))
    coordinator.roster.name_liars(owner.liars)
    arrays = {name: (shared if name in shared else briefing.private)[name] for name in layout.order}
    return ArrayRecord(arrays), owner
