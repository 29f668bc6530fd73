"""What goes wrong in the runs that the audit watches. Each is a network around a sandbox."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import (
    Answer,
    Bounds,
    Close,
    Open,
    Order,
    Phase,
    Request,
    Route,
    database_address,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.sandbox.network import Sandbox


class CrashError(Exception):
    """The coordinator ends here, and another resumes."""


class Losses(NamedTuple):
    """The parties that one exchange loses."""

    away: Collection[str] = ()  # They do not get their requests.
    unheard: Collection[str] = ()  # They do their tasks, but their replies are lost.


class History:
    """One round in which nothing goes wrong. A subclass says in `losses` what does."""

    name = "no fault"
    rounds = 1
    miscounts = False  # whether the last client trains on more examples than it declared
    bounds: Bounds = ()  # With these, the transfer is own rows.

    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox
        self.clients = list(sandbox.workers)
        self.routing = False  # whether the present exchange is with routers

    @staticmethod
    def client_count(parameters: Parameters) -> int:
        """How many clients this history needs."""
        return parameters.min_clients + 1

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        first_task = next(iter(requests.values())).tasks[0]
        self.routing = isinstance(first_task.order, Route)
        losses = Losses()
        if first_task.tag.phase is Phase.WRITE:
            losses = self.losses(first_task.order, requests)

        delivered = {party: requests[party] for party in requests if party not in losses.away}
        replies = self.sandbox.exchange(delivered).replies
        return Exchange({party: replies[party] for party in replies if party not in losses.unheard})

    def losses(self, order: Order, requests: Mapping[str, Request]) -> Losses:
        """What one exchange of a write loses. `order` is that of its first request."""
        return Losses()

    def pause(self, seconds: float) -> None:
        """A history follows its script, and does not wait."""


class Eventful(History):
    """Two rounds, in each of which one client drops out and one is late.

    In round 1 a router is lost too. A dealer is destroyed between dealing and closing, and is later
    repaired.
    """

    name = "drop-outs, late answers, a lost router and a repair"
    rounds = 2
    _dealer_destroyed = False
    _router_lost = False

    @staticmethod
    def client_count(parameters: Parameters) -> int:
        missing = 2  # One drops out, and one is late.
        # Each group has another router in each round, and one router is replaced.
        routers = Eventful.rounds * _most_groups(parameters) + 1
        # Two must answer and never route, so that each has the other to hide behind.
        hidden = 2
        return missing + max(routers + hidden, parameters.min_clients)

    def losses(self, order: Order, requests: Mapping[str, Request]) -> Losses:
        if isinstance(order, Answer):
            return Losses(away=[self.clients[-2]], unheard=[self.clients[-1]])
        if isinstance(order, Close) and not self._dealer_destroyed:
            self._dealer_destroyed = True
            first_dealer = order.plan.dealers[0][0]
            self.sandbox.destroy(first_dealer)
            return Losses(away=[database_address(first_dealer)])
        if isinstance(order, Route) and not self._router_lost:
            self._router_lost = True
            # The router does its work first, so the audit counts its messages as seen.
            first_router = next(iter(requests))
            return Losses(unheard=[first_router])
        return Losses()


class OneGroup(History):
    """Only the first group answers. Its router gets the whole sum, which only the pad hides."""

    name = "one group"

    @staticmethod
    def client_count(parameters: Parameters) -> int:
        """Clients are put into the groups in turn, so this gives the first one `min_clients`."""
        return (parameters.min_clients - 1) * _most_groups(parameters) + 1

    def losses(self, order: Order, requests: Mapping[str, Request]) -> Losses:
        in_other_groups = []
        for party, request in requests.items():
            own_order = request.tasks[0].order
            if isinstance(own_order, Answer) and own_order.group != 0:
                in_other_groups.append(party)
        return Losses(away=in_other_groups)


class ChangedCount(History):
    """The write is done again, because the last client declared a wrong example count."""

    name = "an example count changes"
    miscounts = True


class LostOpening(History):
    """The databases have the sum, but the coordinator does not know. Then a client goes."""

    name = "no database's opening is heard, and then a client is gone"
    _opened = False

    def losses(self, order: Order, requests: Mapping[str, Request]) -> Losses:
        if self._opened:
            return Losses(away=[self.clients[-1]])
        if isinstance(order, Open):
            self._opened = True
            return Losses(unheard=list(requests))
        return Losses()


class Crash(History):
    """The databases have the sum, but the coordinator ends. Its successor lacks one client."""

    name = "the coordinator crashes after an opening, and then a client is gone"
    _crashed = False

    @staticmethod
    def client_count(parameters: Parameters) -> int:
        """The second sum must leave out `min_clients`, and still cover as many."""
        return 2 * parameters.min_clients

    def losses(self, order: Order, requests: Mapping[str, Request]) -> Losses:
        if self._crashed:
            return Losses(away=[self.clients[-1]])
        if isinstance(order, Open):
            self._crashed = True
            self.sandbox.exchange(requests)
            raise CrashError
        return Losses()


# In these histories a write is repeated, so two sums could together give a client away.
REPEATS = (ChangedCount, LostOpening, Crash)


class OwnRows(History):
    bounds = (1,)


class EventfulMatrices(Eventful):
    """The first round of `Eventful` with own rows, which have only one group."""

    rounds = 1
    bounds = (1,)

    @staticmethod
    def client_count(parameters: Parameters) -> int:
        missing = 2
        routers = 2  # The first is replaced.
        # Clients get two kinds of subset in turn, and some of each kind must never route.
        hidden = 4
        return missing + max(routers + hidden, parameters.min_clients)


class ChangedCountMatrices(ChangedCount):
    bounds = (1,)


class CrashMatrices(Crash):
    bounds = (1,)


MATRIX_REPEATS = (ChangedCountMatrices, CrashMatrices)


def _most_groups(parameters: Parameters) -> int:
    return parameters.N // parameters.team_size
