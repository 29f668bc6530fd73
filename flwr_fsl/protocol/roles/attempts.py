"""What a party has already joined and closed. It must outlast the party's restart."""

import msgspec

from flwr_fsl.protocol.messages import Cohort, ProblemKind, Tag
from flwr_fsl.protocol.task_context import RefusalError


class Attempts(msgspec.Struct):
    """For each session and phase: the newest attempt joined, and the clients it was closed for.

    Masks that are used twice, or closed for two sets of clients, hide nothing of the difference.
    A party checks before it does a step, and notes the step only once it has succeeded.
    """

    newest: dict[str, int] = {}
    closed: dict[str, str] = {}  # the cohort's digest, in hex

    def check(self, tag: Tag) -> None:
        """Refuse an attempt that is not later than all that were joined."""
        newest = self.newest.get(_key(tag))
        if newest is not None and tag.attempt <= newest:
            raise RefusalError(ProblemKind.FAILED, "it has already taken part in this attempt")

    def join(self, tag: Tag) -> None:
        self.newest[_key(tag)] = tag.attempt
        self.closed.pop(_key(tag), None)

    def check_closing(self, tag: Tag, cohort: Cohort) -> None:
        """Refuse to close any attempt but the newest, or that one for a second set of clients."""
        if tag.attempt != self.newest.get(_key(tag)):
            raise RefusalError(ProblemKind.FAILED, "it has gone on to a later attempt")
        closed_for = self.closed.get(_key(tag))
        if closed_for is not None and closed_for != cohort.digest.data.hex():
            raise RefusalError(ProblemKind.FAILED, "it closed these masks for other clients")

    def close(self, tag: Tag, cohort: Cohort) -> None:
        self.closed[_key(tag)] = cohort.digest.data.hex()


def _key(tag: Tag) -> str:
    return f"{tag.session}/{tag.phase}"
