"""The one rule for where a model stands, going by the databases' own word."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import TypeVar

from flwr_fsl.protocol.messages import Commit, Growth, Status

T = TypeVar("T")


def newest_credible(
    claims: Iterable[T | None], liars: int, moment_of: Callable[[T], tuple[int, ...]]
) -> T | None:
    """The newest claim that more than A databases make alike, so that not all of them lie."""
    counts = Counter(claim for claim in claims if claim is not None)
    credible = [claim for claim, count in counts.most_common() if count > liars]
    return max(credible, key=moment_of, default=None)


def newest_commit(statuses: Iterable[Status], liars: int) -> Commit | None:
    claims = (status.whole for status in statuses)
    return newest_credible(claims, liars, moment_of=lambda commit: (commit.round,))


def newest_growth(statuses: Iterable[Status], head: Commit | None, liars: int) -> Growth | None:
    """The last growth of the databases that are whole as of this write."""
    claims = (status.growth for status in statuses if status.whole == head)
    return newest_credible(claims, liars, moment_of=lambda growth: (growth.number,))
