"""`flwr-fsl recommend`: a user's top items, from a finished simulation and its clients' state."""

from argparse import Namespace

import numpy as np

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.client_app import private_record
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.data import load_dataset, load_shard
from flwr_fsl.experiment.results import display
from flwr_fsl.experiment.results.outputs import Outputs, refuse_sweep
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.node.private_state import PrivateState
from flwr_fsl.flower.records import from_record
from flwr_fsl.recsys.ranking import in_all_tables
from flwr_fsl.storage.journal import RoundJournal


def recommend(arguments: Namespace) -> None:
    refuse_sweep(arguments.folder)
    outputs, folder = Outputs(arguments.folder), RunFolder(arguments.folder / "fsl")
    summary, settings = outputs.summary(), configuration.from_values(outputs.config())
    if arguments.top < 1:
        raise InputError("--top must be at least 1.")
    if "fsl" not in summary or not folder.journal.exists():
        raise InputError(f"{outputs.path} has no finished FSL run. Run it with fsl in strategies.")
    journal = RoundJournal(folder.journal)
    rounds = len(journal.entries) - 1
    if rounds != summary["fsl"]["rounds"]:
        raise InputError(f"The run in {outputs.path} was cut short. Finish it with resume=true.")
    dataset = load_dataset(settings)
    if dataset.digest() != summary["digest"]:
        raise InputError(f"{settings.data.path} has changed since the run. Put the old file back.")
    if arguments.user not in dataset.user_ids:
        raise InputError(
            f"The run has no user {arguments.user!r}. Give an id as the data spells it, such as "
            f"{dataset.user_ids[0]!r}."
        )

    position, client = divmod(dataset.user_ids.index(arguments.user), settings.clients)
    saved = PrivateState(folder.client(client), journal.heading.setup.model)
    if not (round := saved.newest(rounds)):
        raise InputError(
            f"{folder.client(client)} has no trained vector of this user: its client was never "
            "sampled, or ran elsewhere. Train for more rounds, in simulation."
        )
    users = from_record(saved.load(round).array_records[private_record("fsl")])

    from flwr_fsl.recsys.models import score_all

    scores = score_all(
        settings.architecture, outputs.model("fsl") | users, slice(position, position + 1)
    )[0]
    shard = load_shard(settings, client)
    seen = np.append(shard.history[shard.owners == position], shard.held_out[position])
    ranked = np.argsort(-scores, kind="stable")
    if settings.parameters.privacy:
        unselected = ~np.isin(ranked, in_all_tables(outputs.selected()))
        scores[ranked[unselected]] = -np.inf
        ranked = ranked[np.argsort(unselected, kind="stable")]
    best = ranked[~np.isin(ranked, seen)][: arguments.top].tolist()
    rows = [[_printable(dataset.item_ids[item]), f"{scores[item]:.3f}"] for item in best]
    lines = (
        display.table([["item", "score"], *rows]) if rows else ["This user has seen every item."]
    )
    print("\n".join(lines))


def _printable(text: str) -> str:
    return text if text.isprintable() else repr(text)
