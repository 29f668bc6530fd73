"""The two eventful rounds that the audit watches, run for one assignment of all variables.

The model has two rows. All clients train row 0, so row 1 is rebuilt by repair. In each round
one client drops out and one is late. In round 1 a router is lost, and a dealer is destroyed
between dealing and closing.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.audit.sandbox import Sandbox, ScriptedWorker
from flwr_fsl.coding.field import MERSENNE_31, Field, Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.messages import (
    Answer,
    Close,
    Outcome,
    Phase,
    Plan,
    Request,
    Route,
    Setup,
    database_address,
)
from flwr_fsl.protocol.switchboard import Exchange

ROUNDS, ROWS = 2, 2
PUBLIC = "public"

# (owner, count, whether it is a weight and so must stay small) → the next variables' values
Assignment = Callable[[str, int, bool], NDArray[np.int64]]


@dataclass
class Observed:
    views: defaultdict[str, list[bytes]] = field(default_factory=lambda: defaultdict(list))
    sums: list[list[str]] = field(default_factory=list)  # S, by round
    routers: set[str] = field(default_factory=set)
    last_close: Close | None = None
    repairs: int = 0


class _Variables(Source):
    """Every draw from the model's field is a variable. The union's randomness stays fixed."""

    def __init__(self, owner: str, assign: Assignment) -> None:
        self._owner, self._assign = owner, assign

    def fill(self, buffer: memoryview) -> None:
        buffer[:] = bytes(len(buffer))

    def symbols(self, field: Field, count: int, *, nonzero: bool = False) -> Symbols:
        if field.prime == MERSENNE_31:
            return self._assign(self._owner, count, False).astype(field.dtype)
        return super().symbols(field, count, nonzero=nonzero)


class _Mishaps:
    def __init__(self, sandbox: Sandbox, observed: Observed) -> None:
        self._sandbox, self._observed = sandbox, observed
        *_, self._lost, self._late = sandbox.workers
        self._destroyed: str | None = None
        self._router_lost = False
        self.round = 0

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        writes = {
            p: r.tasks[0].order for p, r in requests.items() if r.tasks[0].tag.phase is Phase.WRITE
        }
        order, away, unheard = next(iter(writes.values()), None), set(), set()
        if isinstance(order, Answer):
            away, unheard = {self._lost}, {self._late}
        if isinstance(order, Close):
            self._observed.last_close = order
            self._destroy_once(order.plan)
        if isinstance(order, Route):
            self._observed.routers |= writes.keys()
            # It has routed, and its messages are seen, before it is replaced.
            unheard, self._router_lost = set() if self._router_lost else {next(iter(writes))}, True
        if self.round == 1 and self._destroyed:
            away.add(self._destroyed)
        result = self._sandbox.exchange({p: r for p, r in requests.items() if p not in away})
        return Exchange({p: reply for p, reply in result.replies.items() if p not in unheard})

    def pause(self, seconds: float) -> None:
        """The mishaps follow the script, and do not end with time."""

    def _destroy_once(self, plan: Plan) -> None:
        if self._destroyed is None:
            self._sandbox.destroy(plan.dealers[0][0])
            self._destroyed = database_address(plan.dealers[0][0])


def client_names(setup: Setup) -> list[str]:
    """Enough that two are left to hide among, beside the routers and those who go missing."""
    p = setup.parameters
    count = max(p.N // p.committee + 6, p.min_clients + 2)
    return [f"client-{number}" for number in range(count)]


def play(setup: Setup, assign: Assignment) -> Observed:
    """Variables are asked for in a fixed order: the model, then increments by round and client."""
    width, names, observed = setup.segments[0].width, client_names(setup), Observed()
    model = assign("model", ROWS * width, True).reshape(ROWS, width)
    scripts: dict[str, dict[int, tuple[NDArray[np.uint32], NDArray[np.floating]]]] = defaultdict(
        dict
    )
    for round in range(1, ROUNDS + 1):
        for name in names:
            # Every client's weight is one over their number, which this cancels exactly.
            increments = assign(name, width, True)[None] * float(len(names))
            scripts[name][round] = np.zeros(1, np.uint32), increments
    workers = {name: ScriptedWorker(script) for name, script in scripts.items()}
    sandbox = Sandbox(setup, workers, lambda party: _Variables(party, assign))
    mishaps = _Mishaps(sandbox, observed)
    coordinator = sandbox.coordinator(mishaps)

    def look_into_stores() -> None:
        coordinator.settle(names)
        for database in coordinator.roster.live:
            observed.views[database_address(database)].append(sandbox.stored(database).tobytes())

    sandbox.share(coordinator, model)
    look_into_stores()
    for mishaps.round in range(1, ROUNDS + 1):
        observed.sums.append(coordinator.train(lambda *_: names).clients)
        look_into_stores()
    observed.repairs = coordinator.events.repairs

    for party, request, reply in sandbox.transcript:
        # With the multipliers fixed, nothing in the union depends on a variable.
        for task, outcome in zip(request.tasks, reply.outcomes, strict=True):
            if task.tag.phase is not Phase.UNION:
                observed.views[party] += [envelope.body.data for envelope in task.inbox]
                _note(observed, party, outcome)
    return observed


def _note(observed: Observed, sender: str, outcome: Outcome) -> None:
    """An envelope counts as seen by its receivers even if the coordinator held it back."""
    for envelope in outcome.outbox:
        for party in (sender, *envelope.receivers):
            observed.views[party].append(envelope.body.data)
    if outcome.opened:
        observed.views[PUBLIC].append(outcome.opened.tally.data)
