"""Round 0: the accuracy of the initial model, from which every strategy starts.

It is worked out here from the seed, so that no client gets a message for it.
"""

from functools import partial

from flwr_fsl.experiment.config.data import load_dataset, load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.recsys.ranking import METRICS, Ranking


def untrained_metrics(settings: Settings) -> dict[str, float] | None:
    from flwr_fsl.recsys.models import score_all

    model, items, seed = settings.architecture, load_dataset(settings).items, settings.seed
    shared, totals, scored = model.initial_shared(items, seed), dict.fromkeys(METRICS, 0.0), 0
    step = settings.evaluate_piece_rows
    for client in range(settings.clients):
        shard = load_shard(settings, client)
        users, ranking = model.initial_private(len(shard.users), seed, client), Ranking(shard, seed)
        for start in range(0, items, step):
            piece = {name: shared[name][start : start + step] for name in model.tables}
            score = partial(score_all, model, shared | piece | users)
            ranking.add(start, min(start + step, items), score)
        metrics, count = ranking.metrics()
        totals, scored = {k: totals[k] + count * metrics[k] for k in METRICS}, scored + count
    return {name: total / scored for name, total in totals.items()} if scored else None
