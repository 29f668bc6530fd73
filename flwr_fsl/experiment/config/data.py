"""The data that the settings name: loaded once for each process, and drawn for each round."""

from collections.abc import Callable
from dataclasses import fields
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from flwr_fsl.experiment.config.id_file import IdFile, order_in_force
from flwr_fsl.experiment.config.settings import Data, Settings
from flwr_fsl.recsys import gowalla, movielens, negatives, synthetic
from flwr_fsl.recsys.dataset import Dataset, Ints, Shard, split
from flwr_fsl.recsys.history import examples
from flwr_fsl.recsys.interactions import Interactions
from flwr_fsl.recsys.own_file import without_users
from flwr_fsl.recsys.renumbering import renumbered
from flwr_fsl.recsys.targets import with_test_rows, with_validation
from flwr_fsl.stages import stage

Examples: TypeAlias = negatives.Triples | examples.Histories


class _Variant(NamedTuple):
    """What a data set depends on beside the `data.*` keys. It is part of the cache's key."""

    clients: int = 0  # for synthetic data
    seed: int = 0  # for synthetic data
    modified_ns: tuple[int, ...] = ()  # for files, which are read again once they have changed


class _Parts(NamedTuple):
    """The rows that train, and a function that reads the test file if the data has one."""

    training: Interactions
    read_test: Callable[[], Interactions] | None = None


def load_dataset(settings: Settings) -> Dataset:
    """The run's data. In a run that has grown, users and items have the numbers that they had."""
    dataset = dataset_as_read(settings)
    order = order_in_force(settings)
    return _in_order(dataset, order) if order else dataset


def dataset_of_first_rows(data: Data, count: int) -> Dataset:
    """What a data file gave when it had only so many rows."""
    training, read_test = _read(data)
    return _split(data, _Parts(training.first(count), read_test))


def dataset_as_read(settings: Settings) -> Dataset:
    """The data, with users and items numbered in the order in which they first occur."""
    data = settings.data
    if data.name == "synthetic":
        return _dataset(data, _Variant(clients=settings.clients, seed=settings.seed))
    paths = [Path(path) for path in (data.path, data.test_path) if path]
    modified_ns = tuple(path.stat().st_mtime_ns for path in paths if path.is_file())
    return _dataset(data, _Variant(modified_ns=modified_ns))


def load_shard(settings: Settings, client: int) -> Shard:
    """One client's part of the data."""
    return _shard(load_dataset(settings), client, settings.clients)


def draw_examples(
    settings: Settings, client: int, round: int, selected: Ints | None = None
) -> Examples:
    """What the client of this partition trains on in a round."""
    return examples_of(settings, load_shard(settings, client), client, round, selected)


@stage
def examples_of(
    settings: Settings, shard: Shard, client: int, round: int, selected: Ints | None
) -> Examples:
    """A round's examples from a shard. With privacy, `selected` has the items that may train."""
    if settings.model.name == "history":
        return examples.draw(
            shard,
            settings.seed,
            round,
            client,
            pool=settings.train.negative_pool,
            max_rows=settings.train.max_rows,
            selected=selected,
        )
    return negatives.draw(
        shard,
        settings.seed,
        round,
        client,
        epochs=settings.train.epochs,
        pool=settings.train.negative_pool,
        max_rows=settings.train.max_rows,
        selected=selected,
    )


@lru_cache(maxsize=1)
def _dataset(data: Data, variant: _Variant) -> Dataset:
    if data.name == "catalogue":
        return _catalogue(data)
    return _split(data, _parts(data, variant))


@lru_cache(maxsize=1)
def _in_order(dataset: Dataset, order: IdFile) -> Dataset:
    return renumbered(dataset, order.users, order.items)


def _split(data: Data, parts: _Parts) -> Dataset:
    training, read_test = parts
    if read_test is None:
        return split(
            training, min_rating=data.min_rating, max_users=data.max_users, holdout=data.holdout
        )
    # All that training sees is settled here, before the test file is opened.
    dataset = split(
        training, min_rating=data.min_rating, max_users=data.max_users, holdout="nothing"
    )
    if data.holdout == "validation":
        last_of = training if data.validation_items == "last" else None
        return with_validation(dataset, last_of=last_of)
    return with_test_rows(dataset, read_test(), min_rating=data.min_rating)


# A round's clients all fit, and their shards together are no larger than a few copies of the data.
@lru_cache(maxsize=2**15)
def _shard(dataset: Dataset, client: int, clients: int) -> Shard:
    return dataset.shard(client, clients)


def _parts(data: Data, variant: _Variant) -> _Parts:
    if data.name == "synthetic":
        made = synthetic.generate(data.items, data.rows_per_client, variant.clients, variant.seed)
        return _Parts(made)
    if data.name == "gowalla":
        return _Parts(gowalla.read(gowalla.TRAIN), lambda: gowalla.read(gowalla.TEST))
    return _read(data)


def _catalogue(data: Data) -> Dataset:
    from flwr_fsl.recsys import reader

    item_ids, notes = reader.read_catalogue(Path(data.path or ""), **reader_keys(data))
    return without_users(item_ids, notes)


def reader_keys(data: Data) -> dict[str, Any]:
    """Those of the keys that say how a file is read."""
    from flwr_fsl.recsys import reader

    return {field.name: getattr(data, field.name) for field in fields(reader.Options)}


def _read(data: Data) -> _Parts:
    from flwr_fsl.recsys import reader

    if data.name == "ml100k":
        return _Parts(reader.read_interactions(movielens.fetch_ml100k()))
    keys = reader_keys(data)
    path = Path(data.path or "")
    if not data.test_path and not reader.is_split_archive(path, **keys):
        return _Parts(reader.read_interactions(path, **keys))
    training = reader.read_interactions(path, part="train", **keys)
    test_path = Path(data.test_path or path)
    return _Parts(training, lambda: reader.read_test_file(test_path, training, **keys))
