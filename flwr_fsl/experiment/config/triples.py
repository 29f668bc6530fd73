"""What a client trains on in a round, as the settings have it."""

from flwr_fsl.experiment.config.data import load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.recsys import negatives
from flwr_fsl.recsys.dataset import Ints


def draw_triples(
    settings: Settings, client: int, round: int, selected: Ints | None = None
) -> negatives.Triples:
    shard, train = load_shard(settings, client), settings.train
    limits = train.negative_pool, train.max_rows, selected
    return negatives.draw(shard, settings.seed, round, client, train.epochs, *limits)
