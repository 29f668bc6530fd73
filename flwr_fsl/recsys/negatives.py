"""A round's training triples. They are drawn before the union, since they decide its rows."""

from dataclasses import dataclass

import numpy as np

from flwr_fsl.recsys.dataset import Ints, Shard

ITEMS_PER_TRIPLE = 2

# Redrawing must end even for a user who has seen all the items that can be drawn.
_MOST_DRAWS = 20
# Each use of a run's seed in this package has its own stream number, so that they are independent.
_POOL_STREAM = 1
_CLIENT_STREAM = 2
# A pass over the catalogue is quicker than sorting the items, up to this many times their number.
_SMALL_CATALOGUE_FACTOR = 4


@dataclass(frozen=True, eq=False)
class Triples:
    """Training examples: a user, an item that the user chose (the positive), and a negative.

    Attributes:
        rows: (rows,) The items that the triples touch, sorted.
        users: (count,) Each triple's user, as a position in the shard.
        items: (count, 2) Each triple's positive and negative, as positions in `rows`.
    """

    rows: Ints
    users: Ints
    items: Ints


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
    """Draw one triple for each training interaction and epoch, in random order.

    Args:
        pool: If above zero, all clients draw this round's negatives from the same so many items.
        max_rows: The triples end before the first that would touch more items than this.
        selected: The triples touch no items but these.
    """
    rng = client_generator(seed, round, client)
    order = np.concatenate([rng.permutation(len(shard.history)) for _ in range(epochs)])
    if selected is not None:
        order = order[np.isin(shard.history[order], selected)]
    users = shard.owners[order]
    positives = shard.history[order]
    choices = negative_choices(shard.items, selected, pool, seed, round)
    negatives = _draw_negatives(shard, users, choices, rng)

    items = np.stack([positives, negatives], axis=1)
    if max_rows is not None:
        items = _cut_to_rows(items, max_rows)
    rows, positions = _numbered(items, shard.items)
    return Triples(rows, users[: len(items)], positions.reshape(-1, ITEMS_PER_TRIPLE))


def client_generator(seed: int, round: int, client: int) -> np.random.Generator:
    """The source of all that a client draws for one round."""
    return np.random.default_rng([seed, _CLIENT_STREAM, round, client])


def negative_choices(
    catalogue: int, selected: Ints | None, pool: int, seed: int, round: int
) -> int | Ints:
    """The items that negatives come from. As in NumPy, a number n stands for all below n."""
    choices: int | Ints
    if selected is None:
        choices = catalogue
        count = catalogue
    else:
        choices = selected
        count = len(selected)
    if not 0 < pool < count:
        return choices
    same_for_all_clients = np.random.default_rng([seed, _POOL_STREAM, round])
    return same_for_all_clients.choice(choices, pool, replace=False)


def _draw_negatives(
    shard: Shard, users: Ints, choices: int | Ints, rng: np.random.Generator
) -> Ints:
    """Draw one item for each entry of `users`, and again where that user trains on the item.

    A negative may be the user's held-out item, since avoiding that item would give it away.
    """
    negatives = np.zeros(len(users), np.int64)
    pending = np.arange(len(users))
    for _ in range(_MOST_DRAWS):
        if not pending.size:
            break
        negatives[pending] = rng.choice(choices, pending.size)
        is_positive = shard.has(users[pending], negatives[pending])
        pending = pending[is_positive]
    return negatives


def _cut_to_rows(items: Ints, max_rows: int) -> Ints:
    """The longest start of `items`, (count, 2), that has at most `max_rows` distinct items."""
    _, first_places = np.unique(items, return_index=True)
    if len(first_places) <= max_rows:
        return items
    # The places count through the flattened array, which has two entries for each triple.
    place_of_one_too_many = np.sort(first_places)[max_rows]
    return items[: place_of_one_too_many // ITEMS_PER_TRIPLE]


def _numbered(items: Ints, catalogue: int) -> tuple[Ints, Ints]:
    """The distinct items in order, and the position among them of each entry of `items`."""
    if catalogue > _SMALL_CATALOGUE_FACTOR * items.size:
        return np.unique(items, return_inverse=True)
    present = np.zeros(catalogue, bool)
    present[items] = True
    position_by_item = np.cumsum(present) - 1
    return np.flatnonzero(present), position_by_item[items]
