"""The one rule for where a model stands, going by the databases' own word."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import TypeVar

from flwr_fsl.protocol.messages import Commit, Status

T = TypeVar("T")


def newest_credible(
    claims: Iterable[T | None], liars: int, round_of: Callable[[T], int]
) -> T | None:
    """The newest claim that more than A databases make alike, so that not all of them lie."""
    credible = [c for c, count in Counter(claims).most_common() if c and count > liars]
    return max(credible, key=round_of, default=None)


def newest_commit(statuses: Iterable[Status], liars: int) -> Commit | None:
    return newest_credible((status.whole for status in statuses), liars, lambda c: c.round)
