"""The claims about increments, losses and the model, each put to a recording."""

import itertools
import math
import random
from collections.abc import Iterator, Sequence
from fractions import Fraction

from msgspec.structs import replace

from flwr_fsl.audit import histories
from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.recording import Recording
from flwr_fsl.audit.scenario import ROWS, as_router
from flwr_fsl.coding.field import MERSENNE_31, Field
from flwr_fsl.coding.rsrc import Code
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import codes
from flwr_fsl.protocol.messages import Segment, Setup, database_address
from flwr_fsl.protocol.parameters import Parameters

MOST_COALITIONS = 35
_WIDEST = 12
_OTHERS = "of the others' increments and losses, beyond their sums"


def instance(parameters: Parameters, width: int = 1) -> Setup:
    return Setup("audit", parameters, (Segment(ROWS, width),))


def telling_width(p: Parameters) -> int:
    """The narrowest row that fills the same zones of Ω as a wide row does."""

    def zones(width: int) -> set[int]:
        code = Code(Field(MERSENNE_31), p.D, p.E, Fraction(p.delta), width)
        edge = code.D - code.E
        return {(a >= edge) + (b >= edge) for _, a, b in code.cells[:width]}

    return next((w for w in range(2, _WIDEST) if zones(w) >= zones(240)), _WIDEST)


def eventful(setup: Setup) -> list[Finding]:
    recording = Recording(setup, histories.Eventful)
    p, observed, (code,) = setup.parameters, recording.observed, codes(setup)
    if not observed.repairs or len(set(observed.sums[-1]) - observed.routers) < 2:
        raise RunStoppedError("The audit's scenario did not happen as it should.")
    routers = [*observed.routers, *map(as_router, observed.routers)]
    tapped = [recording.of_model(coalition) for coalition in _coalitions(p.N, p.E)]
    plan = observed.plans[-1]
    unmaskers = [database_address(team[0]) for team in (*plan.dealers, plan.group_teams[0])]
    readers = itertools.islice(_coalitions(p.N, p.D), 3)
    return [
        Finding.claim(
            f"any J={p.J} databases and all routers",
            _OTHERS,
            max(recording.beyond([*coalition, *routers]) for coalition in _coalitions(p.N, p.J)),
        ),
        Finding.claim(
            f"any E={p.E} databases",
            f"of any one version of the model ({ROWS * code.width} symbols)",
            max(one for one, _ in tapped),
            ROWS * code.leak,
        ),
        Finding.claim(
            f"any E={p.E} databases",
            "of all versions and increments together",
            max(everything for _, everything in tapped),
            (ROWS + recording.rounds) * code.leak,
        ),
        _one_client("any one client", recording),
        Finding.control(
            f"J+1={p.J + 1} dealers and a client's database", _OTHERS, recording.beyond(unmaskers)
        ),
        Finding.control(
            f"D={p.D} databases",
            "of the model",
            min(recording.of_model(coalition)[0] for coalition in readers),
            ROWS * code.width,
        ),
    ]


def one_group(parameters: Parameters) -> Finding:
    recording = Recording(instance(parameters), histories.OneGroup)
    if len(recording.observed.routers) != 1:
        raise RunStoppedError("The audit's round had more than one group.")
    return _one_client("any one client, where there is one group", recording)


def repeated(parameters: Parameters, history: type[histories.History]) -> list[Finding]:
    """A router's own increment counts among those that a sum covers, as any client's does."""
    # Only this weighting depends on the example counts.
    p = replace(parameters, weighting="examples") if history.miscounts else parameters
    recording = Recording(instance(p), history)
    routers, clients = list(map(as_router, recording.observed.routers)), len(recording.clients)
    few, coalitions = list(_subsets(clients, p.min_clients - 1)), list(_coalitions(p.N, p.J))
    # The client to whom it all happens is always among those tried.
    few.append(range(clients - p.min_clients + 1, clients))
    findings = [
        Finding.claim(
            f"any J={p.J} databases, all routers and the coordinator",
            f"of fewer than {p.min_clients} clients, when {history.name}",
            max(recording.of_few([*coalition, *routers], few) for coalition in coalitions),
        )
    ]
    if history is histories.Crash:
        left_out = [
            i for i, c in enumerate(recording.clients) if c not in recording.observed.sums[0]
        ]
        learned = recording.of_few([*coalitions[0], *routers], [left_out])
        findings.append(Finding.control("the same", f"of the {len(left_out)} left out", learned))
    return findings


def _one_client(who: str, recording: Recording) -> Finding:
    learned = (recording.beyond([c, as_router(c)], recording.rounds - 1) for c in recording.clients)
    return Finding.claim(who, "of the others' increments in the round", max(learned))


def _subsets(count: int, size: int) -> Iterator[Sequence[int]]:
    if math.comb(count, size) <= MOST_COALITIONS:
        return itertools.combinations(range(count), size)
    rng = random.Random(0)
    return (rng.sample(range(count), size) for _ in range(MOST_COALITIONS))


def _coalitions(databases: int, size: int) -> Iterator[list[str]]:
    return (list(map(database_address, group)) for group in _subsets(databases, size))
