"""`flwr-fsl recommend`: a user's top items, from a finished simulation and its clients' state."""

from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.client_app import private_record
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results import display
from flwr_fsl.experiment.results.history_file import HISTORY, HistoryFile
from flwr_fsl.experiment.results.outputs import Outputs, refuse_sweep
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.node.private_state import PrivateState
from flwr_fsl.flower.records import from_record
from flwr_fsl.recsys.dataset import Dataset, Shard
from flwr_fsl.recsys.ranking import in_all_tables
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.submodels.layout import Arrays


def recommend(arguments: Namespace) -> None:
    refuse_sweep(arguments.folder)
    outputs = Outputs(arguments.folder)
    folder = RunFolder(arguments.folder / "fsl")
    summary = outputs.summary()
    settings = configuration.from_values(outputs.config())
    if arguments.top < 1:
        raise InputError("--top must be at least 1.")
    journal = _finished_journal(outputs, folder, summary)
    dataset = load_dataset(settings)
    if dataset.digest() != summary["digest"]:
        files = " or ".join(path for path in (settings.data.path, settings.data.test_path) if path)
        raise InputError(f"{files} has changed since the run. Put the old file back.")

    user = _user_index(dataset, arguments.user)
    shard = dataset.of_users(np.array([user]))
    if settings.model.name == "history":
        scores = _scores_from_history(outputs, folder, shard)
    else:
        # Users are dealt to the clients in turn, and `position` is this one's place on its client.
        position, client = divmod(user, settings.clients)
        user_vectors = _private_arrays(folder, journal, client)
        scores = _scores(settings, outputs.model("fsl") | user_vectors, position)
    ranked = np.argsort(-scores, kind="stable")
    if settings.parameters.privacy:
        # With privacy only the selected rows were trained, so all other items come last.
        unselected = ~np.isin(ranked, in_all_tables(outputs.selected()))
        scores[ranked[unselected]] = -np.inf
        ranked = ranked[np.argsort(unselected, kind="stable")]

    seen = np.append(shard.history, shard.held_out)
    unseen = ranked[~np.isin(ranked, seen)]
    best = unseen[: arguments.top].tolist()
    if not best:
        print("This user has seen every item.")
        return
    rows = [[_printable(dataset.item_ids[item]), f"{scores[item]:.3f}"] for item in best]
    print("\n".join(display.table([["item", "score"], *rows])))


def _finished_journal(outputs: Outputs, folder: RunFolder, summary: dict[str, Any]) -> RoundJournal:
    """The run's journal, if the exported model is of its last round."""
    if "fsl" not in summary or not folder.journal.exists():
        raise InputError(f"{outputs.path} has no finished FSL run. Run it with fsl in strategies.")
    journal = RoundJournal(folder.journal)
    if _last_round(journal) != summary["fsl"]["rounds"]:
        raise InputError(f"The run in {outputs.path} was cut short. Finish it with resume=true.")
    return journal


def _last_round(journal: RoundJournal) -> int:
    """The journal's first entry is round 0, the first sharing."""
    return len(journal.entries) - 1


def _user_index(dataset: Dataset, user: str) -> int:
    if user not in dataset.user_ids:
        raise InputError(
            f"The run has no user {user!r}. Give an id as the data spells it, such as "
            f"{dataset.user_ids[0]!r}."
        )
    return dataset.user_ids.index(user)


def _private_arrays(folder: RunFolder, journal: RoundJournal, client: int) -> Arrays:
    """The vectors of a client's users, from the last round that it trained."""
    saved = PrivateState(folder.client(client), journal.heading.setup.model)
    round = saved.newest(_last_round(journal))
    if round == 0:
        raise InputError(
            f"{folder.client(client)} has no trained vector of this user: its client was never "
            "sampled, or ran elsewhere. Train for more rounds, in simulation."
        )
    return from_record(saved.load(round).array_records[private_record("fsl")])


def _scores(settings: Settings, arrays: Arrays, position: int) -> NDArray[Any]:
    """One user's score for every item, of shape (items,)."""
    from flwr_fsl.recsys.models import score_all  # It loads torch, so any refusal comes before it.

    only_this_user = slice(position, position + 1)
    scores: NDArray[Any] = score_all(settings.architecture, arrays, only_this_user)[0]
    return scores


def _scores_from_history(outputs: Outputs, folder: RunFolder, shard: Shard) -> NDArray[Any]:
    """The history model's score of every item for a shard's one user, of shape (items,)."""
    history = HistoryFile.read(folder.path)
    if history is None:
        raise InputError(f"{folder.path / HISTORY} is missing. Write it again with resume=true.")
    table = history.ranking_table(outputs.model("fsl"))

    from flwr_fsl.recsys.history.scoring import Scorer  # It loads torch, which is slow.

    scores: NDArray[Any] = Scorer(table, history.temperature, shard).scores(0, shard.items)[0]
    return scores


def _printable(text: str) -> str:
    return text if text.isprintable() else repr(text)
