"""`flwr-fsl recommend`: a user's top items, from a finished simulation or an exported model."""

from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.cli.recommend_exported import recommend_exported
from flwr_fsl.cli.top_items import print_table, top_rows, user_index
from flwr_fsl.errors import InputError
from flwr_fsl.experiment.client_app import private_record
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results.history_file import HISTORY, HistoryFile
from flwr_fsl.experiment.results.outputs import Outputs, refuse_sweep
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.node.private_state import PrivateState
from flwr_fsl.flower.records import from_record
from flwr_fsl.recsys.dataset import Shard
from flwr_fsl.recsys.ranking import in_all_tables
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.submodels.layout import Arrays


def recommend(arguments: Namespace) -> None:
    if arguments.top < 1:
        raise InputError("--top must be at least 1.")
    if arguments.folder.is_file():
        recommend_exported(arguments)
    elif arguments.folder.is_dir():
        _recommend_from_simulation(arguments)
    else:
        raise InputError(
            f"{arguments.folder} does not exist. Give an exported model, or a run's output_dir."
        )


def _recommend_from_simulation(arguments: Namespace) -> None:
    refuse_sweep(arguments.folder)
    outputs = Outputs(arguments.folder)
    folder = RunFolder(arguments.folder / "fsl")
    summary = outputs.summary()
    # The folder may have been moved since the run, and has the ids of one that has grown.
    settings = configuration.from_values(outputs.config() | {"output_dir": str(outputs.path)})
    _check(arguments, settings)
    journal = _finished_journal(outputs, folder, summary)
    dataset = load_dataset(settings)
    if dataset.digest() != summary["digest"]:
        files = " or ".join(path for path in (settings.data.path, settings.data.test_path) if path)
        raise InputError(f"{files} has changed since the run. Put the old file back.")

    user = user_index(dataset, arguments.user)
    shard = dataset.of_users(np.array([user]))
    if settings.model.name == "history":
        scores = _scores_from_history(outputs, folder, shard)
    else:
        # Users are dealt to the clients in turn, and `position` is this one's place on its client.
        position, client = divmod(user, settings.clients)
        user_vectors = _private_arrays(folder, journal, client)
        if any(position >= len(vectors) for vectors in user_vectors.values()):
            raise InputError(
                "This user's client has not trained since they were added. Train for more rounds."
            )
        scores = _scores(settings, outputs.model("fsl") | user_vectors, position)
    selected = in_all_tables(outputs.selected()) if settings.parameters.privacy else None
    seen = np.append(shard.history, shard.held_out)
    print_table(top_rows(scores, seen, selected, dataset.item_ids, arguments.top))


def _check(arguments: Namespace, settings: Settings) -> None:
    with_export = (
        "Write the model with `flwr-fsl export`, and give that file with --history, or with a "
        "client's --data and --state."
    )
    if settings.clients_have_own_data:
        raise InputError(f"Only this run's clients know its users. {with_export}")
    if arguments.history or arguments.data or arguments.state or arguments.overrides:
        raise InputError(f"A run's folder takes only --user and --top. {with_export}")
    if arguments.user is None:
        raise InputError("Give --user, with the id of one of the run's users.")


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
