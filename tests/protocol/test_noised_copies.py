"""A coordinator that tells the members of a team of different clients gets one noised sum."""

import numpy as np
import pytest
from msgspec.structs import replace

from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import SEED_BYTES
from flwr_fsl.protocol.messages import (
    Blob,
    Close,
    EnvelopeKind,
    Task,
    clients_in,
    database_address,
)
from flwr_fsl.protocol.privacy import closing_lock
from flwr_fsl.protocol.roles import dealer
from flwr_fsl.protocol.roles.phases import vectors_of
from flwr_fsl.protocol.task_context import RefusalError, TaskContext
from tests.protocol.test_privacy import Private, is_paid

pytestmark = pytest.mark.usefixtures("no_pauses")

ROUTER = "client-0"
LONGEST_NOISE = 10  # in standard deviations


class HaltError(Exception):
    """Stops the honest coordinator, so that the test can go on in its place."""


class Team:
    """The first team of dealers, in a write that all clients have answered and nobody closed."""

    def __init__(self):
        self.run = Private(A=1, clients=7).start()
        self.deliver = self.run.sandbox.deliver
        self.run.sandbox.exchange = self._halt_at_the_closing
        with pytest.raises(HaltError):
            self.run.train()
        (task,) = next(iter(self.requests.values())).tasks
        self.plan = task.order.plan
        self.groups = task.order.groups
        self.members = self.plan.dealers[0]
        self.vectors = vectors_of(self.run.setup, task.tag.phase, self.plan)

    def _halt_at_the_closing(self, requests):
        if any(is_paid(request, Close) for request in requests.values()):
            self.requests = requests
            raise HaltError
        return type(self.run.sandbox).exchange(self.run.sandbox, requests)

    def close(self, member, without=(), withheld=None):
        """A member's last closing for all clients but some. None if it refuses."""
        request = self.requests[database_address(member)]
        (task,) = request.tasks
        groups = tuple(tuple(c for c in group if c not in without) for group in self.groups)
        routers = task.order.routers
        inbox = tuple(envelope for envelope in task.inbox if envelope.kind is not withheld)
        task = Task(task.tag, Close(self.plan, groups, routers), inbox)
        reply = self.deliver(database_address(member), replace(request, tasks=(task,)))
        closings = [e for e in reply.outcomes[0].outbox if e.kind is EnvelopeKind.CLOSING]
        if not closings:
            return None
        return [replace(closing, receivers=(ROUTER,)) for closing in closings]

    def masks(self, without=()):
        """The sum of the team's masks, which a router and the groups' databases have in effect."""
        (task,) = self.requests[database_address(self.members[0])].tasks
        clients = set(clients_in(self.groups)) - set(without)
        sent = [e for e in task.inbox if e.kind is EnvelopeKind.MASK and e.sender in clients]
        tokens = [Blob(envelope.body.data[SEED_BYTES : 2 * SEED_BYTES]) for envelope in sent]
        return self.vectors.sum(map(self.vectors.expand, tokens))

    def leaves_only_noise(self, closings, last, without):
        """Whether these closings cancel the masks, if `last` is what the last of them says."""
        splits = [self.vectors.expand(closing.body) for closing in closings[:-1]]
        total = self.vectors.sum([self.masks(without), *splits, last])
        values = FixedPoint(self.vectors.field).to_values(total.main)
        return np.abs(values).max() < LONGEST_NOISE * self.plan.noise.sigmas[0]

    def as_sent(self, closings):
        return self.vectors.parse(closings[-1].body.data[-self.vectors.vector_bytes :])

    def unlock(self, closings):
        """What a router makes of these last closings, and whom it outvotes."""
        request = next(iter(self.requests.values()))
        context = TaskContext(ROUTER, request, replace(request.tasks[0], inbox=tuple(closings)))
        return closing_lock.unlock(context, self.members, self.vectors), context.outvoted


LEFT_OUT = [(), ("client-5",), ("client-6",)]


@pytest.mark.parametrize(("locked", "copies"), [(True, 0), (False, 3)])
def test_members_that_close_for_different_clients_give_no_copy(locked, copies, monkeypatch):
    if not locked:
        monkeypatch.setattr(closing_lock, "is_locked", lambda *_: False)
    team = Team()
    readable = []
    last_closings = []
    for member, without in zip(team.members, LEFT_OUT, strict=True):
        closings = team.close(member, without)
        readable.append(team.leaves_only_noise(closings, team.as_sent(closings), without))
        last_closings.append(closings[-1])
    assert sum(readable) == copies
    with pytest.raises(RefusalError):
        team.unlock(last_closings)


def test_only_the_majoritys_closing_is_unlocked():
    team = Team()
    first, second, third = team.members
    agreed = team.close(first)
    other = team.close(third, without=["client-6"])
    with pytest.raises(RefusalError):
        team.unlock([agreed[-1]])

    closing, outvoted = team.unlock([agreed[-1], team.close(second)[-1], other[-1]])
    assert team.leaves_only_noise(agreed, closing, without=())
    assert outvoted == {third}

    # The keystream that the majority has given away is of no use for the other closing.
    keystream = team.vectors.sum([team.as_sent(agreed)])
    team.vectors.subtract_from(keystream, closing)
    guess = team.vectors.sum([team.as_sent(other)])
    team.vectors.subtract_from(guess, keystream)
    assert not team.leaves_only_noise(other, guess, without=["client-6"])


def test_a_liars_share_of_the_key_is_outvoted():
    team = Team()
    closings = [team.close(member) for member in team.members]
    liars, *honest = (own[-1] for own in closings)
    false_share = replace(liars, body=Blob(bytes(4) + liars.body.data[4:]))
    closing, outvoted = team.unlock([false_share, *honest])
    assert team.leaves_only_noise(closings[0], closing, without=())
    assert outvoted == {team.members[0]}


def test_a_refused_closing_does_not_fix_the_noise_of_other_clients(monkeypatch):
    """The refused closing could be for the coordinator's own clients, which know its seed."""
    seeds = []
    real_noise = dealer._noise

    def watched(context, plan, vectors, seed):
        seeds.append(seed)
        return real_noise(context, plan, vectors, seed)

    monkeypatch.setattr(dealer, "_noise", watched)
    team = Team()
    summing = {database for group_team in team.plan.group_teams for database in group_team}
    member = next(member for member in team.members if member in summing)
    assert team.close(member, without=["client-6"], withheld=EnvelopeKind.ANSWER) is None
    assert team.close(member) is not None
    refused, closed = seeds
    assert refused != closed
