"""The data that the settings name: loaded once for each process, and drawn for each round."""

from dataclasses import fields
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from flwr_fsl.experiment.config.settings import Data, Settings
from flwr_fsl.recsys import movielens, negatives, synthetic
from flwr_fsl.recsys.dataset import Dataset, Ints, Shard, split
from flwr_fsl.recsys.interactions import Interactions


class _Variant(NamedTuple):
    """What a data set depends on beside the `data.*` keys. It is part of the cache's key."""

    clients: int = 0  # for synthetic data
    seed: int = 0  # for synthetic data
    modified_ns: int = 0  # for a file, which is read again once it has changed


def load_dataset(settings: Settings) -> Dataset:
    data = settings.data
    if data.name == "synthetic":
        return _dataset(data, _Variant(clients=settings.clients, seed=settings.seed))
    path = Path(data.path or "")
    if path.is_file():
        return _dataset(data, _Variant(modified_ns=path.stat().st_mtime_ns))
    return _dataset(data, _Variant())


def load_shard(settings: Settings, client: int) -> Shard:
    """One client's part of the data."""
    return _shard(load_dataset(settings), client, settings.clients)


def draw_triples(
    settings: Settings, client: int, round: int, selected: Ints | None = None
) -> negatives.Triples:
    """What a client trains on in a round. With privacy, `selected` has the items it may train."""
    return negatives.draw(
        load_shard(settings, client),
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
    if data.name == "synthetic":
        interactions = synthetic.generate(
            data.items, data.rows_per_client, variant.clients, variant.seed
        )
    else:
        interactions = _read(data)
    return split(
        interactions, min_rating=data.min_rating, max_users=data.max_users, holdout=data.holdout
    )


@lru_cache(maxsize=2048)
def _shard(dataset: Dataset, client: int, clients: int) -> Shard:
    return dataset.shard(client, clients)


def _read(data: Data) -> Interactions:
    from flwr_fsl.recsys.reader import Options, read_interactions

    if data.name == "ml100k":
        return read_interactions(movielens.fetch_ml100k())
    options = {field.name: getattr(data, field.name) for field in fields(Options)}
    return read_interactions(Path(data.path or ""), **options)
