"""Scores the history model in one place, as its owner would, outside any round's time and bytes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from flwr.app import ArrayRecord

from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results.history_file import HistoryFile
from flwr_fsl.experiment.results.outputs import Outputs
from flwr_fsl.experiment.results.recorder import Recorder
from flwr_fsl.flower.records import view_record
from flwr_fsl.progress import Progress
from flwr_fsl.recsys.architecture import ITEM_TABLE
from flwr_fsl.submodels.layout import Arrays

# The sample does not follow a run's seed, so that all runs and rounds are scored on the same users.
_SAMPLE_SEED = 0

_Privacy = Mapping[str, Any] | None  # as `FSL.privacy` gives it


class ClientScoring:
    """Stands for the models that clients score, for which the ServerApp has nothing to do."""

    def evaluate_fn(
        self, privacy: Callable[[], _Privacy] = lambda: None
    ) -> Callable[[int, ArrayRecord], None] | None:
        """The argument of that name for the strategy's `start`."""
        return None

    def finish(self, model: Arrays | None, privacy: _Privacy = None) -> None:
        """Take in the trained model, which is None if its owner is elsewhere."""


class OwnerScoring(ClientScoring):
    """Scores one strategy's model: on a sample of the users between rounds, and last on all."""

    def __init__(
        self, settings: Settings, strategy: str, outputs: Outputs, recorder: Recorder
    ) -> None:
        self._settings = settings
        self._folder = outputs.path / strategy
        self._recorder = recorder
        self._is_sealed = strategy == "fsl" and settings.databases != "embedded"

    def evaluate_fn(
        self, privacy: Callable[[], _Privacy] = lambda: None
    ) -> Callable[[int, ArrayRecord], None] | None:
        if self._is_sealed or not self._settings.eval_every:
            return None

        def score_sample(round: int, arrays: ArrayRecord) -> None:
            is_due = 0 < round < self._settings.rounds and self._settings.evaluates(round)
            # A resumed run comes by its last committed round again.
            if is_due and not self._recorder.is_evaluated(round):
                history = self._history(privacy())
                self._record(round, history, view_record(arrays), self._settings.eval_users)

        return score_sample

    def finish(self, model: Arrays | None, privacy: _Privacy = None) -> None:
        history = self._history(privacy)
        history.write(self._folder)
        if model is not None and self._settings.eval_every:
            with Progress("Scoring the model on all users"):
                self._record(self._settings.rounds, history, model, most_users=None)

    def _history(self, privacy: _Privacy) -> HistoryFile:
        temperature = self._settings.rank_temperature
        if not privacy:
            return HistoryFile(temperature=temperature)
        selected = privacy["selected"][ITEM_TABLE].tolist()
        votes = privacy["votes"].get(ITEM_TABLE)
        if votes is not None:
            return HistoryFile(temperature=temperature, selected=selected, votes=votes.tolist())
        # A lost journal takes the votes with it, but an earlier end of this run has stored them.
        earlier = HistoryFile.read(self._folder)
        if earlier is not None and earlier.selected == selected:
            return earlier
        return HistoryFile(temperature=temperature, selected=selected)

    def _record(
        self, round: int, history: HistoryFile, model: Arrays, most_users: int | None
    ) -> None:
        metrics, users = _score(self._settings, history, model, most_users)
        if users:
            self._recorder.evaluated(round, {**metrics, "scored_users": users})


def scoring_for(
    settings: Settings, strategy: str, outputs: Outputs, recorder: Recorder
) -> ClientScoring:
    if settings.model.name == "history":
        return OwnerScoring(settings.for_strategy(strategy), strategy, outputs, recorder)
    return ClientScoring()


def score_untrained(settings: Settings, model: Arrays) -> dict[str, float] | None:
    """The initial model's metrics on the sample of users, or None if no user can be scored."""
    history = HistoryFile(temperature=settings.rank_temperature)
    metrics, users = _score(settings, history, model, settings.eval_users)
    return metrics if users else None


def _score(
    settings: Settings, history: HistoryFile, model: Arrays, most_users: int | None
) -> tuple[dict[str, float], int]:
    """The mean of each metric, and the number of users that the means cover."""
    if settings.clients_have_own_data:
        return {}, 0

    from flwr_fsl.recsys.history.scoring import evaluate

    dataset = load_dataset(settings)
    users = np.arange(len(dataset.user_ids))
    if most_users is not None and most_users < len(users):
        rng = np.random.default_rng(_SAMPLE_SEED)
        users = np.sort(rng.choice(users, most_users, replace=False))
    table = history.ranking_table(model)
    return evaluate(table, history.temperature, dataset.of_users(users), settings.seed)
