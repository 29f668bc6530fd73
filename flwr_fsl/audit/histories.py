"""What goes wrong in the runs that the audit watches. Each is a network around a sandbox."""

from collections.abc import Mapping

from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import (
    Answer,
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


class History:
    """One round in which nothing goes wrong."""

    name = "no fault"
    rounds = 1
    miscounts = False  # whether the last client trains on more examples than it declared

    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox, self.clients = sandbox, list(sandbox.workers)
        self.routing = False

    @staticmethod
    def size(p: Parameters) -> int:
        """How many clients it takes."""
        return p.min_clients + 1

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        task = next(iter(requests.values())).tasks[0]
        away, unheard = set[str](), set[str]()
        self.routing = isinstance(task.order, Route)
        if task.tag.phase is Phase.WRITE:
            away, unheard = self.losses(task.order, requests)
        result = self.sandbox.exchange({p: r for p, r in requests.items() if p not in away})
        return Exchange({p: reply for p, reply in result.replies.items() if p not in unheard})

    def losses(self, order: Order, requests: Mapping[str, Request]) -> tuple[set[str], set[str]]:
        """In a write: who does not get the request, and whose reply is lost."""
        return set(), set()

    def pause(self, seconds: float) -> None:
        """A history follows its script, and does not wait."""


class Eventful(History):
    """In each round one client drops out and one is late. In round 1 a router is lost, and a
    dealer is destroyed between dealing and closing, and later repaired."""

    name = "drop-outs, late answers, a lost router and a repair"
    rounds = 2
    _destroyed = _router_lost = False

    @staticmethod
    def size(p: Parameters) -> int:
        """Two are left to hide among, beside two who go missing and all who ever route.

        Each group has another router in each round, and one router is replaced.
        """
        return max(2 * (p.N // p.team_size) + 5, p.min_clients + 2)

    def losses(self, order: Order, requests: Mapping[str, Request]) -> tuple[set[str], set[str]]:
        if isinstance(order, Answer):
            return {self.clients[-2]}, {self.clients[-1]}
        if isinstance(order, Close) and not self._destroyed:
            self._destroyed = True
            self.sandbox.destroy(order.plan.dealers[0][0])
            return {database_address(order.plan.dealers[0][0])}, set()
        if isinstance(order, Route) and not self._router_lost:
            self._router_lost = True  # It has routed, and its messages are seen.
            return set(), {next(iter(requests))}
        return set(), set()


class OneGroup(History):
    """A single router gets the whole sum, and only the pad hides it."""

    name = "one group"

    @staticmethod
    def size(p: Parameters) -> int:
        return (p.min_clients - 1) * (p.N // p.team_size) + 1

    def losses(self, order: Order, requests: Mapping[str, Request]) -> tuple[set[str], set[str]]:
        orders = {party: request.tasks[0].order for party, request in requests.items()}
        return {p for p, o in orders.items() if isinstance(o, Answer) and o.group}, set()


class ChangedCount(History):
    name = "an example count changes"
    miscounts = True


class LostOpening(History):
    name = "no database's opening is heard, and then a client is gone"
    _opened = False

    def losses(self, order: Order, requests: Mapping[str, Request]) -> tuple[set[str], set[str]]:
        if isinstance(order, Open) and not self._opened:
            self._opened = True
            return set(), set(requests)
        return {self.clients[-1]} if self._opened else set(), set()


class Crash(History):
    name = "the coordinator crashes after an opening, and then a client is gone"
    _crashed = False

    @staticmethod
    def size(p: Parameters) -> int:
        return 2 * p.min_clients

    def losses(self, order: Order, requests: Mapping[str, Request]) -> tuple[set[str], set[str]]:
        if isinstance(order, Open) and not self._crashed:
            self._crashed = True
            self.sandbox.exchange(requests)
            raise CrashError
        return {self.clients[-1]} if self._crashed else set(), set()


REPEATS = (ChangedCount, LostOpening, Crash)
