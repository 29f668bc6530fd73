"""A client's training in one round, for each kind of model. Importing this loads torch."""

from flwr_fsl.experiment.config.data import Examples
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.recsys import models
from flwr_fsl.recsys.architecture import ITEM_TABLE, Weights
from flwr_fsl.recsys.history import training
from flwr_fsl.recsys.history.biases import Selection
from flwr_fsl.recsys.negatives import Triples
from flwr_fsl.stages import stage


@stage
def train(
    settings: Settings,
    round: int,
    weights: Weights,
    examples: Examples,
    selection: Selection | None,
) -> float:
    """Train `weights` in place, and return the mean loss.

    The item tables must hold just the rows in `examples.rows`. `selection` is None without privacy.
    """
    schedule = settings.train.in_round(round)
    if isinstance(examples, Triples):
        return models.train(settings.architecture, weights, examples, schedule)

    steps = training.Steps(
        temperature=settings.model.temperature,
        embedding_lr=schedule.item_lr,
        bias_lr=schedule.item_lr * schedule.bias_lr_factor,
        l2=schedule.l2,
        batch_size=schedule.batch_size,
        epochs=schedule.epochs,
        ranking_share=schedule.ranking_share,
        rank_temperature=settings.rank_temperature,
        damping=schedule.damping,
    )
    fixed_biases = None if selection is None else selection.biases_of(examples.rows)
    return training.train(weights[ITEM_TABLE], examples, steps, fixed_biases)
