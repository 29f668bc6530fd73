"""A round's training triples. They are drawn before the union, since they decide its rows."""

from dataclasses import dataclass

import numpy as np

from flwr_fsl.recsys.dataset import Ints, Shard

_REDRAWS = 20
_POOL_STREAM, _CLIENT_STREAM = 1, 2


@dataclass(frozen=True, eq=False)
class Triples:
    rows: Ints  # the items that they touch, sorted
    users: Ints
    items: Ints  # (count, 2): the positive's and the negative's positions in `rows`


def draw(
    shard: Shard,
    seed: int,
    round: int,
    client: int,
    epochs: int,
    pool: int,
    max_rows: int | None = None,
    selected: Ints | None = None,
) -> Triples:
    """One negative for each positive and epoch, shuffled.

    A negative avoids the user's training items only: avoiding the held-out item would give it away.
    With `max_rows`, the triples end before the first that would touch more items than that.
    With `selected`, they touch no other items.
    """
    rng = np.random.default_rng([seed, _CLIENT_STREAM, round, client])
    order = np.concatenate([rng.permutation(len(shard.history)) for _ in range(epochs)])
    choices: int | Ints = shard.items
    if selected is not None:
        order, choices = order[np.isin(shard.history[order], selected)], selected
    users, negatives = shard.owners[order], np.zeros(len(order), np.int64)
    if 0 < pool < (shard.items if selected is None else len(selected)):
        public = np.random.default_rng([seed, _POOL_STREAM, round])
        choices = public.choice(choices, pool, replace=False)
    pending = np.arange(len(order))
    # Bounded, for the user who has seen nearly all that can be drawn.
    for _ in range(_REDRAWS):
        if not pending.size:
            break
        negatives[pending] = rng.choice(choices, pending.size)
        pending = pending[shard.has(users[pending], negatives[pending])]
    items = np.stack([shard.history[order], negatives], 1)
    if max_rows is not None:
        firsts = np.sort(np.unique(items, return_index=True)[1])
        items = items[: firsts[max_rows] // 2] if len(firsts) > max_rows else items
    rows, positions = _numbered(items, shard.items)
    return Triples(rows, users[: len(items)], positions.reshape(-1, 2))


def _numbered(items: Ints, catalogue: int) -> tuple[Ints, Ints]:
    """The distinct items, and each one's place among them. A small catalogue needs no sorting."""
    if catalogue > 4 * items.size:
        return np.unique(items, return_inverse=True)
    present = np.zeros(catalogue, bool)
    present[items] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[items]
