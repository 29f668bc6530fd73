"""Lets the guard around a ClientApp tell the mod's own reply from anything else that comes back.

Other mods, a lifespan and a handler without the mod may all put their hands on a reply. So the mod
leaves a copy here, and the guard sends only that.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from flwr.app import Message

from flwr_fsl.flower.node.policy import Policy


@dataclass(repr=False)
class Witness:
    """What the guard and the app's mods share while one message is handled."""

    policy: Policy
    reply: Message | None = None


_present: ContextVar[Witness | None] = ContextVar("witness", default=None)


@contextmanager
def witnessing(policy: Policy) -> Iterator[Witness]:
    witness = Witness(policy)
    token = _present.set(witness)
    try:
        yield witness
    finally:
        _present.reset(token)


def witnessed(reply: Message) -> Message:
    """Vouch that this reply has nothing of the client's data in the clear, and return it."""
    witness = _present.get()
    if witness is not None:
        witness.reply = copy.deepcopy(reply)
    return reply


def present_policy() -> Policy | None:
    """The policy under which this message is handled. A SuperNode has none."""
    witness = _present.get()
    return None if witness is None else witness.policy
