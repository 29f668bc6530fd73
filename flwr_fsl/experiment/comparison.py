"""Runs the configured strategies, one after another, on any Grid."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

from flwr.serverapp import Grid

from flwr_fsl import progress
from flwr_fsl.errors import InputError
from flwr_fsl.experiment.baselines.fedavg import SeededFedAvg
from flwr_fsl.experiment.baselines.secaggplus import SecAggPlus
from flwr_fsl.experiment.client_app import instructions
from flwr_fsl.experiment.config.data import load_dataset, load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.fsl_run import folder_of, make_strategy
from flwr_fsl.experiment.results import display, plots
from flwr_fsl.experiment.results.log_stream import Say
from flwr_fsl.experiment.results.memory import MemoryWatch
from flwr_fsl.experiment.results.outputs import CURVES, STRATEGIES, SUMMARY, Outputs
from flwr_fsl.experiment.results.prediction import setup_of
from flwr_fsl.experiment.results.recorder import Recorder
from flwr_fsl.experiment.results.untrained import untrained_metrics
from flwr_fsl.experiment.roll_call import Roll, wait_for_nodes
from flwr_fsl.federation.sealed_model import read_sealed
from flwr_fsl.flower.records import to_record, view_record
from flwr_fsl.flower.server.strategy import FSL
from flwr_fsl.flower.traffic import MeteredGrid
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.batch import leak
from flwr_fsl.recsys import movielens
from flwr_fsl.recsys.ranking import most_popular
from flwr_fsl.storage.files import exclusive


def run_experiment(grid: Grid, settings: Settings, say: Say) -> None:
    with _logging_to(say):
        _compare(grid, settings, say)


def _compare(grid: Grid, settings: Settings, say: Say) -> None:
    with Progress("Loading the data"):
        dataset, outputs = load_dataset(settings), Outputs(Path(settings.output_dir))
    for note in [movielens.CREDIT] if settings.data.name == "ml100k" else dataset.notes:
        say(note)
    if (idle := settings.clients - len(dataset.user_ids)) > 0:
        say(f"{idle} of the clients have no user, and so no data.")
    # Nodes with a federation file are found by the strategy, which lets a database be replaced.
    if not settings.deployment.federation:
        wait_for_nodes(grid, settings)
    roll = Roll(grid, settings)

    with exclusive(outputs.path):
        outputs.check(settings, dataset.digest())
        summary = outputs.summary() if (outputs.path / SUMMARY).exists() else {}
        if (done := summary.get("fsl", {}).get("rounds", 0)) > settings.rounds:
            raise InputError(f"The run has already done {done} rounds. Use rounds={done} or more.")
        if settings.resume and not summary:
            say(f"{outputs.path} has nothing to resume, so this is a new run.")
        summary |= _heading(settings)
        outputs.write_config(settings)
        outputs.write_summary(summary)
        for name in settings.strategies:
            if name != "fsl" and _is_finished(summary.get(name), settings):
                say(f"{name} has already finished.")
                continue
            with MemoryWatch() as memory:
                summary[name] = _run_strategy(name, grid, roll, settings, say)
            summary[name] |= {
                "peak_memory_mb": memory.peak,
                "worker_memory_mb": memory.worker_peak or None,
            }
            outputs.write_summary(summary)
        if settings.eval_every:
            with Progress("Scoring the most popular items"):
                summary["most_popular"] = most_popular(dataset, settings.seed)
            with Progress("Scoring the untrained model"):
                summary["round_0"] = summary.get("round_0") or untrained_metrics(settings)
            outputs.write_summary(summary)
        plots.save(plots.learning_curves(outputs.metrics(), summary), outputs.path / CURVES)
    say("")
    for line in display.results(summary, [name for name in STRATEGIES if name in summary]):
        say(line)
    say(f"Results and learning curves are in {outputs.path}")


def _heading(settings: Settings) -> dict[str, Any]:
    dataset, p = load_dataset(settings), settings.parameters
    protocol = {name: getattr(p, name) for name in "NDEJA"}
    fractions = {"delta": Fraction(p.delta), "leak": leak(setup_of(settings, dataset.items))}
    return {
        "data": dataset.read,
        "data_used": dataset.in_use,
        "digest": dataset.digest(),
        "protocol": protocol | {name: float(value) for name, value in fractions.items()},
        "most_popular": None,
    }


def _is_finished(result: dict[str, Any] | None, settings: Settings) -> bool:
    if result is None or result["rounds"] != settings.rounds:
        return False
    return not settings.eval_every or result["hr10"] is not None


def _run_strategy(
    name: str, grid: Grid, roll: Roll, settings: Settings, say: Say
) -> dict[str, Any]:
    dataset, outputs = load_dataset(settings), Outputs(Path(settings.output_dir))
    # A baseline keeps no checkpoint, which would slow it down. It starts again, to the same end.
    outputs.write_metrics(
        [row for row in outputs.metrics() if name == "fsl" or row["strategy"] != name]
    )
    recorder = Recorder(name, settings.rounds, outputs, say)
    strategy: FSL | SeededFedAvg
    if name == "fsl":
        strategy = make_strategy(settings, setup_of(settings, dataset.items).rows, recorder, roll)
    elif name == "fedavg":
        grid = MeteredGrid(grid, clients := roll.clients())
        strategy = SeededFedAvg(settings, grid, clients, recorder)
    else:
        sizes = (len(load_shard(settings, client).history) for client in range(settings.clients))
        grid = MeteredGrid(grid, clients := roll.clients())
        strategy = SecAggPlus(settings, grid, clients, recorder, max(sizes))

    initial = to_record(settings.architecture.initial_shared(dataset.items, settings.seed))
    # A baseline must not find its old user vectors in state that FSL has restored.
    label = name if name == "fsl" else f"{name}-{secrets.token_hex(4)}"
    configs = instructions(settings, label), instructions(settings, label)
    # FSL says itself what it is waiting for.
    with Progress(
        "" if name == "fsl" else f"{name} is waiting for its clients"
    ) as recorder.progress:
        result = strategy.start(grid, initial, settings.rounds, settings.timeout, *configs)
    outputs.write_item_ids(name, dataset.item_ids)
    if not isinstance(strategy, FSL):
        outputs.write_model(name, view_record(result.arrays or initial))
        return recorder.summary()

    del initial
    folder, events = folder_of(settings), strategy.events
    if settings.databases == "embedded":
        outputs.write_model(name, view_record(result.arrays))
    elif settings.deployment.federation:
        say(f"The model is sealed for its owner, who can export {folder.sealed_model}")
    else:
        # In a simulation the user is the owner too.
        model, owner = read_sealed(folder.sealed_model, folder.key("owner"), folder.federation)
        outputs.write_model(name, model)
        events["clipped"] += owner.clamped.total()
        events["liars"] = sorted({*events["liars"], *owner.liars})
    if privacy := strategy.privacy:
        outputs.write_selected(privacy.pop("selected"))
    return recorder.summary() | {"events": events, "privacy": privacy}


@contextmanager
def _logging_to(say: Say) -> Iterator[None]:
    """Relay warnings and progress."""

    class Relay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.name == progress.log.name:
                say(record.getMessage())
            elif record.levelno >= logging.WARNING:
                cause = f" ({record.exc_info[1]!r})" if record.exc_info else ""
                say(f"Warning: {record.getMessage()}{cause}")

    logger, handler = logging.getLogger("flwr.fsl"), Relay()
    progress.log.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
