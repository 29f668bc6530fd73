"""Runs the configured strategies, one after another, on any Grid."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result

from flwr_fsl import progress
from flwr_fsl.errors import InputError
from flwr_fsl.experiment.baselines.fedavg import SeededFedAvg
from flwr_fsl.experiment.baselines.secaggplus import SecAggPlus
from flwr_fsl.experiment.baselines.unmasked import Unmasked
from flwr_fsl.experiment.baselines.windowed_fedavg import WindowedFedAvg, needs_windows
from flwr_fsl.experiment.client_app import instructions
from flwr_fsl.experiment.config.data import load_dataset, load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.fsl_run import folder_of, make_strategy
from flwr_fsl.experiment.growth import keep_ids
from flwr_fsl.experiment.own_data.catalogue import CATALOGUE, CatalogueGrid
from flwr_fsl.experiment.results import bytes_plot, display, plots
from flwr_fsl.experiment.results.log_stream import Say
from flwr_fsl.experiment.results.memory import MemoryWatch
from flwr_fsl.experiment.results.outputs import BY_BYTES, CURVES, STRATEGIES, SUMMARY, Outputs
from flwr_fsl.experiment.results.owner_scoring import scoring_for
from flwr_fsl.experiment.results.prediction import protocol_facts, setup_of
from flwr_fsl.experiment.results.recorder import Recorder
from flwr_fsl.experiment.results.untrained import untrained_metrics
from flwr_fsl.experiment.roll_call import Roll, grid_of_clients, wait_for_nodes
from flwr_fsl.federation.sealed_model import read_sealed
from flwr_fsl.flower.records import to_record, view_record
from flwr_fsl.flower.server.rounds import EvaluateFunction
from flwr_fsl.flower.server.strategy import FSL
from flwr_fsl.flower.traffic import MeteredGrid
from flwr_fsl.progress import Progress
from flwr_fsl.recsys import movielens
from flwr_fsl.recsys.ranking import ALL_METRICS, most_popular
from flwr_fsl.storage.files import exclusive
from flwr_fsl.submodels.layout import Arrays


def run_experiment(grid: Grid, settings: Settings, say: Say) -> None:
    """Train with each strategy, store the results in `output_dir`, and show them."""
    with _logging_to(say):
        _Comparison(grid, settings, say).run()


class _Comparison:
    """One run of the experiment. Its summary is stored after each strategy, for a resume."""

    def __init__(self, grid: Grid, settings: Settings, say: Say) -> None:
        self._supernodes = grid
        self._grid = grid_of_clients(grid, settings)
        self._settings = settings
        self._say = say
        self._outputs = Outputs(Path(settings.output_dir))
        self._roll = Roll(self._grid, settings)
        with Progress("Loading the data"):
            self._dataset = load_dataset(settings)

    def run(self) -> None:
        self._describe_data()
        # Nodes with a federation file are found by the strategy, which lets a database be replaced.
        if not self._settings.deployment.federation:
            wait_for_nodes(self._supernodes, self._settings)

        with exclusive(self._outputs.path):
            summary = self._open_summary()
            for name in self._settings.strategies:
                if name != "fsl" and self._is_finished(summary.get(name)):
                    self._say(f"{name} has already finished.")
                    continue
                summary[name] = self._run_strategy(name)
                self._outputs.write_summary(summary)
            # The references are scored here, which takes the users' data.
            if self._settings.eval_every and not self._settings.clients_have_own_data:
                self._add_references(summary)
                self._outputs.write_summary(summary)
            self._draw(summary)
        self._show(summary)

    def _describe_data(self) -> None:
        if self._settings.data.name == "ml100k":
            self._say(movielens.CREDIT)
        else:
            for note in self._dataset.notes:
                self._say(note)
        idle_clients = self._settings.clients - len(self._dataset.user_ids)
        if self._settings.clients_have_own_data:
            self._say(_what_is_scored(self._settings))
        elif idle_clients > 0:
            self._say(f"{idle_clients} of the clients have no user, and so no data.")

    def _open_summary(self) -> dict[str, Any]:
        """Check that the folder can take this run, and store its settings and first summary."""
        settings = self._settings
        outputs = self._outputs
        outputs.check(settings, self._dataset)
        summary = outputs.summary() if (outputs.path / SUMMARY).exists() else {}

        done = summary.get("fsl", {}).get("rounds", 0)
        if done > settings.rounds:
            raise InputError(f"The run has already done {done} rounds. Use rounds={done} or more.")
        if settings.resume and not summary:
            self._say(_nothing_to_resume(settings))

        keep_ids(settings, outputs, self._say)
        self._dataset = load_dataset(settings)
        if summary.get("digest") != self._dataset.digest():
            # These results are of the earlier data, so the strategies have not finished.
            for outdated in "round_0", *settings.strategies:
                summary.pop(outdated, None)

        summary |= self._heading()
        outputs.write_config(settings)
        outputs.write_summary(summary)
        return summary

    def _heading(self) -> dict[str, Any]:
        """The part of the summary that is known before any training."""
        return {
            "data": self._dataset.read,
            "data_used": self._dataset.in_use,
            "test_set": self._dataset.target_facts or None,
            "clients_per_round": self._settings.per_round,
            "digest": self._dataset.digest(),
            "protocol": protocol_facts(self._settings, self._dataset.items),
            "most_popular": None,
        }

    def _is_finished(self, result: dict[str, Any] | None) -> bool:
        """Whether a baseline's stored result has all the rounds, and the evaluation if wanted."""
        if result is None or result["rounds"] != self._settings.rounds:
            return False
        is_scored = any(result.get(metric) is not None for metric in ALL_METRICS)
        return self._settings.eval_every == 0 or is_scored

    def _run_strategy(self, name: str) -> dict[str, Any]:
        """Returns this strategy's part of the summary."""
        with MemoryWatch() as memory:
            # FSL resumes after its last committed round. A baseline keeps no checkpoint, which
            # would slow it down, so it starts again and comes to the same end.
            rows = self._outputs.metrics()
            if name != "fsl":
                rows = [row for row in rows if row["strategy"] != name]
            self._outputs.write_metrics(rows)

            recorder = Recorder(name, self._settings.rounds, self._outputs, self._say)
            if name == "fsl":
                result = self._run_fsl(recorder)
            else:
                result = self._run_baseline(name, recorder)
        result["peak_memory_mb"] = memory.peak
        result["worker_memory_mb"] = memory.worker_peak if memory.worker_peak > 0 else None
        return result

    def _run_fsl(self, recorder: Recorder) -> dict[str, Any]:
        settings = self._settings
        rows = setup_of(settings, self._dataset.items).rows
        strategy = make_strategy(settings, rows, recorder, self._roll)
        scoring = scoring_for(settings, "fsl", self._outputs, recorder)
        evaluate_fn = scoring.evaluate_fn(privacy=lambda: strategy.privacy)
        config = instructions(settings, strategy="fsl")
        grid = self._grid
        if settings.clients_have_own_data:
            grid = CatalogueGrid(grid, self._dataset.item_ids)
            config[CATALOGUE] = grid.digest
        # No `Progress` watches this, since FSL says itself what it is waiting for.
        result = self._train(strategy, grid, self._initial_model(), config, evaluate_fn)
        self._outputs.write_item_ids("fsl", self._dataset.item_ids)
        # With privacy, the coordinator learns no loss.
        if settings.clients_have_own_data and not settings.parameters.privacy:
            self._warn_if_untrained()

        events = strategy.events
        model = None
        if settings.databases == "embedded":
            model = view_record(result.arrays)
            self._outputs.write_model("fsl", model)
        elif not settings.deployment.federation:
            model = self._open_as_owner(events)

        privacy = strategy.privacy
        scoring.finish(model, privacy)
        if privacy:
            self._outputs.write_selected(privacy.pop("selected"))
            del privacy["votes"]
        return recorder.summary() | {"events": events, "privacy": privacy}

    def _warn_if_untrained(self) -> None:
        """Only the clients' own logs say that their ids are not the catalogue's."""
        losses = [row["loss"] for row in self._outputs.metrics() if "loss" in row]
        if losses and all(loss is None for loss in losses):
            self._say(
                "Warning: no client has trained on any interaction, so the model is untrained. "
                "Check that their files spell ids as the catalogue does, such as "
                f"{self._dataset.item_ids[0]!r}. Their logs say what they have passed over."
            )

    def _open_as_owner(self, events: dict[str, Any]) -> Arrays:
        """In a simulation the user is the owner too. What the owner notices goes into `events`."""
        folder = folder_of(self._settings)
        model, owner = read_sealed(folder.sealed_model, folder.key("owner"), folder.federation)
        self._outputs.write_model("fsl", model)
        events["clipped"] += owner.clamped.total()
        events["liars"] = sorted({*events["liars"], *owner.liars})
        return model

    def _run_baseline(self, name: str, recorder: Recorder) -> dict[str, Any]:
        settings = self._settings
        clients = self._roll.clients()
        grid = MeteredGrid(self._grid, clients)
        if name == "fedavg":
            kind = WindowedFedAvg if needs_windows(settings, self._dataset.items) else SeededFedAvg
            strategy = kind(settings, grid, clients, recorder)
        elif name == "unmasked":
            self._say(display.UNMASKED_WARNING)
            strategy = Unmasked(settings, grid, clients, recorder)
        else:
            shards = (load_shard(settings, client) for client in range(settings.clients))
            max_examples = max(len(shard.history) for shard in shards)
            strategy = SecAggPlus(settings, grid, clients, recorder, max_examples)

        initial = self._initial_model()
        # With a new label, a baseline cannot find its old user vectors in state that FSL restored.
        label = f"{name}-{secrets.token_hex(nbytes=4)}"
        config = instructions(settings.for_strategy(name), label)
        scoring = scoring_for(settings, name, self._outputs, recorder)
        with Progress(f"{name} is waiting for its clients") as waiting:
            recorder.progress = waiting
            result = self._train(strategy, grid, initial, config, scoring.evaluate_fn())

        # FedAvg returns no arrays if no client has ever had an example.
        model = result.arrays if result.arrays else initial
        self._outputs.write_item_ids(name, self._dataset.item_ids)
        self._outputs.write_model(name, view_record(model))
        scoring.finish(view_record(model))
        return recorder.summary()

    def _initial_model(self) -> ArrayRecord:
        architecture = self._settings.architecture
        return to_record(architecture.initial_shared(self._dataset.items, self._settings.seed))

    def _train(
        self,
        strategy: FSL | SeededFedAvg,
        grid: Grid,
        initial: ArrayRecord,
        config: ConfigRecord,
        evaluate_fn: EvaluateFunction | None,
    ) -> Result:
        return strategy.start(
            grid,
            initial,
            num_rounds=self._settings.rounds,
            timeout=self._settings.timeout,
            train_config=config,
            evaluate_config=ConfigRecord(dict(config)),
            evaluate_fn=evaluate_fn,
        )

    def _add_references(self, summary: dict[str, Any]) -> None:
        """Add the two accuracies that training has to beat."""
        with Progress("Scoring the most popular items"):
            summary["most_popular"] = most_popular(self._dataset, self._settings.seed)
        if not summary.get("round_0"):
            with Progress("Scoring the untrained model"):
                summary["round_0"] = untrained_metrics(self._settings)

    def _draw(self, summary: dict[str, Any]) -> None:
        metrics = self._outputs.metrics()
        plots.save(plots.learning_curves(metrics, summary), self._outputs.path / CURVES)
        by_bytes = bytes_plot.accuracy_by_bytes(metrics, summary)
        if by_bytes is not None:
            plots.save(by_bytes, self._outputs.path / BY_BYTES)

    def _show(self, summary: dict[str, Any]) -> None:
        self._say("")
        finished = [name for name in STRATEGIES if name in summary]
        for line in display.results(summary, finished):
            self._say(line)
        self._say(f"Results and learning curves are in {self._outputs.path}")
        if "fsl" in self._settings.strategies and self._settings.databases != "embedded":
            self._say_how_to_unseal()

    def _say_how_to_unseal(self) -> None:
        folder = folder_of(self._settings)
        federation = self._settings.deployment.federation
        command = folder.export_command(Path(federation) if federation else None)
        self._say(f"The model is sealed for its owner in {folder.sealed_model}")
        self._say("With the .json files from that folder beside it, the owner opens it with:")
        self._say(f"  {command}")


def _what_is_scored(settings: Settings) -> str:
    """A sentence for a run in which only the clients have the users' data."""
    if settings.clients_evaluate:
        return "Each client holds out its users' last items, and only the mean scores come back."
    if settings.eval_every:
        return "model=history is not scored, since that takes all users' data in one place."
    return "Nothing is scored, and the clients train on all their interactions."


def _nothing_to_resume(settings: Settings) -> str:
    """A federation's stores are not in the run's folder, so its model outlives that folder."""
    if settings.deployment.federation:
        return (
            f"{settings.output_dir} has nothing to resume. If the databases hold a model, the run "
            "goes on from it, and the data must have its items in the order of that model's rows."
        )
    return f"{settings.output_dir} has nothing to resume, so this is a new run."


class _Relay(logging.Handler):
    """Passes the library's progress and warnings on to the user, and drops its other records."""

    def __init__(self, say: Say) -> None:
        super().__init__()
        self._say = say

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == progress.log.name:
            self._say(record.getMessage())
        elif record.levelno >= logging.WARNING:
            cause = ""
            if record.exc_info:
                _, exception, _ = record.exc_info
                cause = f" ({exception!r})"
            self._say(f"Warning: {record.getMessage()}{cause}")


@contextmanager
def _logging_to(say: Say) -> Iterator[None]:
    logger = logging.getLogger("flwr.fsl")
    relay = _Relay(say)
    progress.log.setLevel(logging.INFO)
    logger.addHandler(relay)
    try:
        yield
    finally:
        logger.removeHandler(relay)
