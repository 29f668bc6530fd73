"""Loads the data that the settings name, once for each process."""

from dataclasses import fields
from functools import lru_cache
from pathlib import Path

from flwr_fsl.experiment.config.settings import Data, Settings
from flwr_fsl.recsys import movielens, synthetic
from flwr_fsl.recsys.dataset import Dataset, Shard, split
from flwr_fsl.recsys.interactions import Interactions


def load_dataset(settings: Settings) -> Dataset:
    data = settings.data
    if data.name == "synthetic":
        return _dataset(data, (settings.clients, settings.seed))
    path = Path(data.path or "")
    return _dataset(data, (path.stat().st_mtime_ns, 0) if path.is_file() else (0, 0))


def load_shard(settings: Settings, client: int) -> Shard:
    return _shard(load_dataset(settings), client, settings.clients)


@lru_cache(maxsize=1)
def _dataset(data: Data, variant: tuple[int, int]) -> Dataset:
    if data.name == "synthetic":
        interactions = synthetic.generate(data.items, data.rows_per_client, *variant)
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
    keys = {field.name: getattr(data, field.name) for field in fields(Options)}
    return read_interactions(Path(data.path or ""), **keys)
