"""`flwr-fsl recommend` with an exported model: for a given history, or for a client's users."""

import sys
import unicodedata
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.cli.top_items import print_table, printable, top_rows, user_index
from flwr_fsl.errors import InputError
from flwr_fsl.experiment.client_app import private_record
from flwr_fsl.experiment.own_data import client_file
from flwr_fsl.experiment.own_data.client_data import USER_IDS
from flwr_fsl.experiment.results.exported_model import TEMPERATURE, ExportedModel, read_item_ids
from flwr_fsl.flower.node.private_arrays import private_arrays
from flwr_fsl.flower.node.private_state import PrivateState
from flwr_fsl.recsys.architecture import ITEM_TABLE, Weights
from flwr_fsl.recsys.dataset import NO_ITEM, Dataset, Ints
from flwr_fsl.recsys.own_file import without_users
from flwr_fsl.submodels.layout import Arrays

# Users are ranked in batches of about this many scores, which bounds the memory.
_SCORES_AT_ONCE = 2**20


def recommend_exported(arguments: Namespace) -> None:
    _check(arguments)
    model = ExportedModel.load(arguments.folder)
    architecture = model.architecture()
    item_ids = read_item_ids(arguments.folder, model)

    trained: Arrays = {}
    if arguments.history:
        dataset = _one_user(arguments.history, item_ids)
    else:
        dataset = _clients_users(arguments, item_ids)
        if architecture.private:
            trained = _trained_vectors(arguments.state, model)

    ranker = _Ranker(model, dataset, trained, arguments.top)
    users = np.arange(len(dataset.user_ids))
    if arguments.user is not None:
        users = np.array([user_index(dataset, arguments.user)])
    if arguments.history or arguments.user is not None:
        (rows,) = ranker.top_rows(users)
        print_table(rows)
    else:
        rows_by_user = zip(dataset.user_ids, ranker.top_rows(users), strict=True)
        all_rows = [[printable(user), *row] for user, rows in rows_by_user for row in rows]
        print_table(all_rows, headings=["user", "item", "score"])
    if trained and ranker.fitted_users:
        _note(f"{ranker.fitted_users:,} users have not trained yet. Their vectors were fitted now.")


def _check(arguments: Namespace) -> None:
    if bool(arguments.history) == bool(arguments.data):
        raise InputError(
            "With an exported model, give either --history ITEM ..., or a client's --data FILE."
        )
    if arguments.history and (arguments.user or arguments.state or arguments.overrides):
        raise InputError("--user, --state and data.* keys go with --data. Leave them out.")


def _one_user(history: list[str], item_ids: Sequence[str]) -> Dataset:
    """A data set whose only user has chosen these items."""
    row_of_id = {item: row for row, item in enumerate(item_ids)}
    # The reader gives all ids in this form.
    given = [unicodedata.normalize("NFC", item.strip()) for item in history]
    unknown = [item for item in given if item not in row_of_id]
    if len(unknown) == len(given):
        raise InputError(
            "The model has none of these items. Give ids as the data spells them, such as "
            f"{item_ids[0]!r}, with spaces between them."
        )
    if unknown:
        _note(f"Passed over items that the model does not have: {', '.join(map(repr, unknown))}.")
    rows = np.unique([row_of_id[item] for item in given if item in row_of_id])
    return replace(
        without_users(item_ids, notes=()),
        user_ids=[""],
        offsets=np.array([0, len(rows)]),
        history=rows.astype(np.int32),
        held_out=np.array([NO_ITEM]),
    )


def _clients_users(arguments: Namespace, item_ids: Sequence[str]) -> Dataset:
    given = {}
    for override in arguments.overrides:
        key, _, value = override.partition("=")
        given[key] = value
    keys = client_file.file_keys(given)
    dataset = client_file.read(arguments.data, keys, item_ids, "nothing", named_by="--data")
    for note in dataset.notes:
        _note(note)
    if not dataset.user_ids:
        raise InputError(
            f"{arguments.data} has none of the model's items, whose ids are like {item_ids[0]!r}. "
            "Check data.item_column."
        )
    return dataset


def _trained_vectors(state: Path | None, model: ExportedModel) -> Arrays:
    """The private arrays that the client has trained with this model, and their users' ids."""
    if state is None:
        raise InputError("This model has a vector for each user. Give --state the fsl-state too.")
    if model.model_id is not None:
        of_this_run = PrivateState(state, model.model_id)
        if of_this_run.last_file() is None:
            raise InputError(
                f"{state} has nothing that was trained with this model. Give --state the "
                "fsl-state of one of its clients, or rank with --history."
            )
        state = of_this_run.folder
    arrays = private_arrays(state, record=private_record("fsl"))
    widths = {name: array.shape[-1] for name, array in arrays.items() if name != USER_IDS}
    if USER_IDS not in arrays or widths != model.architecture().private:
        raise InputError(
            f"{state} is not of a client that trained this model with fsl-data. For a simulation, "
            "give its output_dir in place of the model, and --user."
        )
    return arrays


class _Ranker:
    """Ranks the catalogue for a data set's users. One who has no trained vector gets a fitted one.

    Attributes:
        fitted_users: How many users have got such a vector so far.
    """

    def __init__(self, model: ExportedModel, dataset: Dataset, trained: Arrays, top: int) -> None:
        self._model = model
        self._architecture = model.architecture()
        self._dataset = dataset
        self._trained = trained
        self._top = top
        trained_users = trained[USER_IDS].tolist() if trained else []
        self._place_of_user = {user: place for place, user in enumerate(trained_users)}
        self.fitted_users = 0

    def top_rows(self, users: Ints) -> Iterator[list[list[str]]]:
        """For each of these users, the ids and scores of their best unseen items."""
        dataset = self._dataset
        users_at_once = max(1, _SCORES_AT_ONCE // dataset.items)
        for start in range(0, len(users), users_at_once):
            batch = users[start : start + users_at_once]
            for user, scores in zip(batch, self._scores(batch), strict=True):
                seen = dataset.of_users(np.array([user])).history
                yield top_rows(scores, seen, self._model.selected, dataset.item_ids, self._top)

    def _scores(self, users: Ints) -> NDArray[np.float32]:
        """These users' scores of all items: (users, items)."""
        from flwr_fsl.recsys.history.scoring import Scorer
        from flwr_fsl.recsys.models import score_all

        arrays = self._model.arrays
        if self._architecture.name == "history":
            shard = self._dataset.of_users(users)
            scorer = Scorer(arrays[ITEM_TABLE], float(arrays[TEMPERATURE]), shard)
            return scorer.scores(0, shard.items)
        by_user = [self._vectors_of(user) for user in users.tolist()]
        private = {name: np.concatenate([own[name] for own in by_user]) for name in by_user[0]}
        return score_all(self._architecture, arrays | private, users=slice(None))

    def _vectors_of(self, user: int) -> Weights:
        """A user's private arrays, each (1, width)."""
        from flwr_fsl.recsys.fold_in import fit_user

        place = self._place_of_user.get(self._dataset.user_ids[user])
        if place is not None:
            return {name: self._trained[name][[place]] for name in self._architecture.private}
        self.fitted_users += 1
        shard = self._dataset.of_users(np.array([user]))
        return fit_user(self._architecture, self._model.arrays, shard, self._model.selected)


def _note(text: str) -> None:
    print(text, file=sys.stderr)
