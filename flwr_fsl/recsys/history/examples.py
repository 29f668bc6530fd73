"""A round's examples. They are drawn before the union, since they decide its rows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.recsys.dataset import Ints, Shard
from flwr_fsl.recsys.negatives import client_generator, negative_choices

# An item is predicted from its user's other items, so a user with fewer has nothing to teach.
FEWEST_ITEMS = 2
# A client's own items get half of its rows.
FEWEST_ROWS = 2 * FEWEST_ITEMS
NEGATIVES_WITHOUT_MAX_ROWS = 128


@dataclass(frozen=True, eq=False)
class Histories:
    """Some users' items, and the negatives that all of those users share.

    Attributes:
        rows: (rows,) All the items that are touched, sorted.
        offsets: (users + 1,) User u's items are `items[offsets[u]:offsets[u + 1]]`.
        items: (count,) The users' items, as positions in `rows`.
        negatives: (negatives,) The negatives, as positions in `rows`.
        chosen: (users, negatives) Where a negative is among a user's own training items. It then
            does not count against that user.
    """

    rows: Ints
    offsets: Ints
    items: Ints
    negatives: Ints
    chosen: NDArray[np.bool_]


def draw(
    shard: Shard,
    seed: int,
    round: int,
    client: int,
    pool: int,
    max_rows: int | None = None,
    selected: Ints | None = None,
) -> Histories:
    """Draw whole users until their items fill half of `max_rows`, and negatives for the rest.

    Args:
        pool: If above zero, all clients draw this round's negatives from the same so many items.
        selected: The examples touch no items but these, which must be sorted.
    """
    rng = client_generator(seed, round, client)
    histories = _draw_users(shard, rng, max_rows, selected)
    if not histories:
        return _no_examples()
    items = np.concatenate(list(histories.values()))

    room = NEGATIVES_WITHOUT_MAX_ROWS
    if max_rows is not None:
        room = max_rows - len(set(items.tolist()))
    choices = negative_choices(shard.items, selected, pool, seed, round)
    whole_histories = [_history_of(shard, user) for user in histories]
    negatives, chosen = _draw_negatives(whole_histories, choices, room, rng)

    rows = np.union1d(items, negatives)
    offsets = np.cumsum([0, *map(len, histories.values())])
    return Histories(rows, offsets, rows.searchsorted(items), rows.searchsorted(negatives), chosen)


def _no_examples() -> Histories:
    none = np.zeros(0, np.int64)
    offsets = np.zeros(1, np.int64)
    return Histories(none, offsets, items=none, negatives=none, chosen=np.zeros((0, 0), bool))


def _draw_users(
    shard: Shard, rng: np.random.Generator, max_rows: int | None, selected: Ints | None
) -> dict[int, Ints]:
    """The items of some users, by their positions in the shard, and in random order.

    The first user gives a random part of their items if all are too many. The draw ends at the
    first later user who does not fit.
    """
    most_items = shard.items if max_rows is None else max_rows // 2
    histories: dict[int, Ints] = {}
    taken: set[int] = set()
    for user in rng.permutation(len(shard.users)).tolist():
        history = _history_of(shard, user)
        if selected is not None:
            history = history[_is_among(history, selected)]
        if len(history) < FEWEST_ITEMS:
            continue
        if not histories and len(history) > most_items:
            history = rng.choice(history, most_items, replace=False)
        taken.update(history.tolist())
        if len(taken) > most_items:
            break
        histories[user] = history
    return histories


def _draw_negatives(
    histories: list[Ints], choices: int | Ints, count: int, rng: np.random.Generator
) -> tuple[Ints, NDArray[np.bool_]]:
    """Up to `count` distinct items, and which of them each user has chosen: (users, negatives).

    An item that all the users have chosen is passed over. A negative may be a held-out item, since
    avoiding that item would give it away.
    """
    available = choices if isinstance(choices, int) else len(choices)
    most_passed_over = min(map(len, histories))
    drawn = rng.choice(choices, min(available, count + most_passed_over), replace=False)
    chosen = np.array([_is_among(drawn, history) for history in histories])
    useful = np.flatnonzero(~chosen.all(axis=0))[:count]
    return drawn[useful], chosen[:, useful]


def _history_of(shard: Shard, user: int) -> Ints:
    """The sorted training items of the user at this position in the shard."""
    start, stop = shard.owners.searchsorted([user, user + 1])
    return shard.history[start:stop]


def _is_among(items: Ints, sorted_items: Ints) -> NDArray[np.bool_]:
    """The same as `np.isin`, which takes several times as long on so few items."""
    first = sorted_items.searchsorted(items, side="left")
    end = sorted_items.searchsorted(items, side="right")
    return first < end
