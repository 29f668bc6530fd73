"""Round 0: the accuracy of the initial model, from which every strategy starts.

It is worked out here from the seed, so that no client gets a message for it.
"""

from collections import defaultdict
from functools import partial

from flwr_fsl.experiment.config.data import load_dataset, load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results.owner_scoring import score_untrained
from flwr_fsl.recsys.architecture import Weights
from flwr_fsl.recsys.ranking import ranking_for


def untrained_metrics(settings: Settings) -> dict[str, float] | None:
    """Each metric's mean over all users, or None if no user can be scored."""
    shared = settings.architecture.initial_shared(load_dataset(settings).items, settings.seed)
    if settings.model.name == "history":
        return score_untrained(settings, shared)
    totals: defaultdict[str, float] = defaultdict(float)
    all_users = 0
    for client in range(settings.clients):
        metrics, users = _rank(settings, shared, client)
        for name, mean in metrics.items():
            totals[name] += users * mean
        all_users += users
    if all_users == 0:
        return None
    return {name: total / all_users for name, total in totals.items()}


def _rank(settings: Settings, shared: Weights, client: int) -> tuple[dict[str, float], int]:
    """Score all items for one client's users, in the same pieces as that client would.

    Returns the mean of each metric, and the number of users that the means cover.
    """
    from flwr_fsl.recsys.models import score_all

    model = settings.architecture
    shard = load_shard(settings, client)
    private = model.initial_private(len(shard.users), settings.seed, client)
    ranking = ranking_for(shard, settings.seed)
    piece_rows = settings.evaluate_piece_rows
    for start in range(0, shard.items, piece_rows):
        stop = min(start + piece_rows, shard.items)
        piece = {name: shared[name][start:stop] for name in model.tables}
        ranking.add(start, stop, score=partial(score_all, model, shared | piece | private))
    return ranking.metrics()
