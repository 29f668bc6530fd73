"""One random run with privacy, with outages, faulty clients, a liar, restarts and crashes.

The manual's promises are checked against a ledger that is kept outside the protocol:

- No client pays more than its budget, and its own count is what it has paid.
- Each outage or crash costs a healthy client at most one extra answer. Faulty clients cost it none.
  A client whose own replies are lost also pays for the turns that it would have had anyway.
- The coordinator counts nothing that was not paid, and all that went into a sum.
- The model is the sum of the committed answers. Every planned round trains, unless a client's
  spare turns are used up or the rule on repeated sums has a round skipped.

A run that stops is resumed. An outage ends by itself, or else when the run has stopped twice.
"""

import random
from unittest.mock import patch

from experiments.budget import faults
from experiments.budget.paid_run import PRIVACY, PaidRun
from experiments.own_rows_writes import Writes, perhaps_four_teams
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.faults.liar import Liar
from flwr_fsl.protocol.coordinator import answers
from flwr_fsl.protocol.messages import (
    Answer,
    Close,
    Collect,
    Deal,
    Inspect,
    Open,
    Phase,
    Query,
    Route,
    database_address,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.privacy.accounting import epsilon_of, limit_of

_STOPS_IN_AN_OUTAGE = 2
_TOLERANCE = 1e-9


class _CrashError(Exception):
    pass


def run_schedule(seed: int) -> tuple[str, dict]:
    """Returns "right" or what is wrong, and counts of what happened."""
    rng = random.Random(seed)
    run = _draw_run(rng, seed)
    writes = Writes(run.sandbox, seed)
    has_liar = _add_liar(rng, run, seed)
    faulty = _add_faulty_clients(rng, run, has_liar)
    outages = _add_outages(rng, run)
    crashes = _add_crash(rng, run)
    run.forgetful = {client for client in run.names if rng.random() < 0.1}

    stops = 0
    in_pieces = patch.multiple(answers, PIECE_BYTES=1, _FEWEST_IN_A_PIECE=rng.choice([2, 9, 9]))
    with in_pieces, writes.by_chance():
        while True:
            try:
                run.go()
                break
            except _CrashError:
                continue
            except RunStoppedError as error:
                ongoing = [outage for outage in outages if outage.is_on]
                stops += 1
                if stops > (_STOPS_IN_AN_OUTAGE + 1) * len(outages):
                    if _spare_is_overdrawn(run, faulty):
                        break
                    return "stopped", {"reason": str(error)}
                if stops % _STOPS_IN_AN_OUTAGE == 0:
                    for outage in ongoing:
                        outage.length = 0

    healthy = [client for client in run.names if client not in faulty]
    mishaps = len([outage for outage in outages if outage.begun]) + len(crashes)
    unheard = set().union(*(outage.parties for outage in outages if outage.loses_replies))
    extras = [run.repeated(c) if c in unheard else run.extra(c) for c in healthy]
    events = {
        "outages": mishaps - len(crashes),
        "crashes": len(crashes),
        "stops": stops,
        "faulty_clients": len(faulty),
        "extra_answers": sum(extras),
        "skipped_rounds": run.rounds - run.trained,
        **writes.counts(),
    }
    return _judge(run, extras, mishaps), events


def _spare_is_overdrawn(run: PaidRun, faulty: list[str]) -> bool:
    """Whether several mishaps have left too few healthy clients with budget for another round."""
    healthy = [client for client in run.names if client not in faulty]
    cost = run.coordinator.write_noise.cost
    able = [client for client in healthy if run.paid[client] + cost <= limit_of(PRIVACY)]
    return len(able) < run.setup.parameters.min_clients and max(map(run.extra, healthy)) > 1


def _judge(run: PaidRun, extras: list[int], mishaps: int) -> str:
    """`extras` has the extra answers of each healthy client."""
    for client in run.names:
        if not run.within_budget(client):
            return "a client has passed its budget"
        if abs(run.own_count(client) - run.paid[client]) > _TOLERANCE:
            return "a client's count is not what it has paid"
    if max(extras) > mishaps:
        return "a healthy client has paid too much for the faults"

    reported = run.coordinator.spending.epsilon
    most_paid = max(run.paid.values())
    most_summed = max(sum(costs.values()) for costs in run.closed.values())
    if reported > epsilon_of(most_paid, PRIVACY.delta) + _TOLERANCE:
        return "the coordinator has counted what nobody paid"
    if reported < epsilon_of(most_summed, PRIVACY.delta) - _TOLERANCE:
        return "the coordinator reports less than went into its sums"

    if not run.model_is_right():
        return "wrong model"
    # These runs are short, and so have one spare turn. The rule on repeated sums can only have a
    # round skipped of which an attempt was closed.
    closed = {tag.round for tags in run.closed.values() for tag in tags if tag.phase is Phase.WRITE}
    if mishaps <= 1 and run.skipped - closed:
        return "a planned round did not train"
    return "right"


def _draw_run(rng: random.Random, seed: int) -> PaidRun:
    parameters = {"A": rng.choice([0, 0, 0, 1]), "min_clients": rng.randint(2, 3)}
    N = perhaps_four_teams(seed, A=parameters["A"], N=Parameters.resolve(**parameters).N)
    parameters["N"] = N + rng.choice([0, 0, 1])
    clients = rng.randint(3, 7)
    return PaidRun(
        rounds=rng.randint(2, 3),
        clients=clients,
        per_round=rng.choice([clients, clients, rng.randint(3, clients)]),
        vote=rng.random() < 0.5,
        bounds=rng.choice([(), (1,)]),
        **parameters,
    )


def _add_faulty_clients(rng: random.Random, run: PaidRun, has_liar: bool) -> list[str]:
    """As many as every round can do without.

    A database that cannot open one client's envelopes counts among the A, so it is no company
    for a liar.
    """
    room = run.per_round - run.setup.parameters.min_clients
    faulty = rng.sample(run.names, rng.randint(0, min(2, room)))
    for client in faulty:
        if not has_liar and rng.random() < 0.15:
            database = database_address(rng.randrange(run.setup.parameters.N))
            fault = faults.unreadable_for(client, database)
        else:
            habit = rng.choice(list(faults.HABITS))
            fault = faults.faulty_client(client, habit, paid_only=rng.random() < 0.5)
        run.faults.append(fault)
    return faulty


def _add_liar(rng: random.Random, run: PaidRun, seed: int) -> bool:
    """Perhaps one database lies. Returns whether it does."""
    parameters = run.setup.parameters
    if parameters.A == 0 or rng.random() < 0.5:
        return False
    liar = rng.randrange(parameters.N)
    watch = run.sandbox.wrap
    memory = {}

    def wrap(party, role):
        if party == database_address(liar):
            return Liar(role, "noise", seed, liar, memory)
        return watch(party, role)

    run.sandbox.wrap = wrap
    return True


def _add_outages(rng: random.Random, run: PaidRun) -> list[faults.Outage]:
    outages = [_draw_outage(rng, run) for _ in range(rng.choice([0, 1, 1, 1, 2]))]
    run.faults += outages
    return outages


def _draw_outage(rng: random.Random, run: PaidRun) -> faults.Outage:
    if rng.random() < 0.5:
        parties = run.names
        orders = [Query, Answer, Route]
    else:
        parties = [database_address(index) for index in range(run.setup.parameters.N)]
        orders = [Deal, Inspect, Collect, Close, Open]
    round = rng.randint(0, run.rounds)
    step = rng.choice([Deal, Answer, Inspect, Close, Route, Open])
    return faults.Outage(
        parties=rng.sample(parties, rng.choice([1, 2, len(parties)])),
        begins=lambda task: task.tag.round >= round and isinstance(task.order, step),
        length=rng.choice([1, 3, 10, 30, float("inf")]),
        order=rng.choice([object, object, *orders]),
        loses_replies=rng.random() < 0.3,
    )


def _add_crash(rng: random.Random, run: PaidRun) -> list[int]:
    """Perhaps the coordinator dies at a paid request. Returns a list that then gets an item."""
    happened = []
    if rng.random() < 0.75:
        return happened
    moment = rng.randrange(60)
    seen = 0

    def crash(party, request, deliver):
        nonlocal seen
        if faults.is_paid(request.tasks[0]):
            seen += 1
            if seen == moment:
                happened.append(moment)
                raise _CrashError
        return deliver(request)

    run.faults.insert(0, crash)
    return happened
