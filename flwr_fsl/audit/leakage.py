"""The claims about increments, losses and the model, each put to a recording."""

import itertools
import math
import random
from collections.abc import Sequence
from fractions import Fraction

from msgspec.structs import replace

from flwr_fsl.audit import histories
from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.observation import as_router
from flwr_fsl.audit.recording import Recording
from flwr_fsl.audit.scenario import ROWS
from flwr_fsl.coding.field import MERSENNE_31, Field
from flwr_fsl.coding.rsrc import Code
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import codes
from flwr_fsl.protocol.messages import Segment, Setup, database_address
from flwr_fsl.protocol.parameters import Parameters

MOST_COALITIONS = 35
_READING_COALITIONS = 3  # So many sets of D databases are tried as a control.

# The audit's rows have a width between these two, and stand for a row as wide as a real one.
_NARROWEST = 2
_WIDEST = 12
_REAL_WIDTH = 240

_OF_THE_OTHERS = "of the others' increments and losses, beyond their sums"


def instance(parameters: Parameters, width: int = 1) -> Setup:
    """The audit's small model, with these parameters."""
    return Setup("audit", parameters, segments=(Segment(ROWS, width),))


def telling_width(parameters: Parameters) -> int:
    """The narrowest row that fills the same zones of the matrix Ω as a wide row does."""
    real_zones = _zones(parameters, _REAL_WIDTH)
    for width in range(_NARROWEST, _WIDEST):
        if _zones(parameters, width) >= real_zones:
            return width
    return _WIDEST


def _zones(parameters: Parameters, width: int) -> set[str]:
    """The zones of Ω that have symbols of a row of this width. `docs/protocol.md` draws them."""
    code = Code(Field(MERSENNE_31), parameters.D, parameters.E, Fraction(parameters.delta), width)
    edge = code.D - code.E
    zones = set()
    for _, row, column in code.cells[:width]:
        if row < edge and column < edge:
            zones.add("secure")
        elif row < edge or column < edge:
            zones.add("ramp")
        else:
            zones.add("corner")
    return zones


def eventful(setup: Setup) -> list[Finding]:
    """Four claims and two controls, on two rounds with every kind of loss."""
    recording = Recording(setup, histories.Eventful)
    observed = recording.observed
    never_routed = set(observed.sums[-1]) - observed.routers
    if not observed.repairs or len(never_routed) < 2:
        raise RunStoppedError("The audit's scenario did not happen as it should.")
    return [
        _colluding_databases(recording),
        *_eavesdroppers(recording),
        one_client("any one client", recording),
        _all_dealers_control(recording),
        _readers_control(recording),
    ]


def one_group(parameters: Parameters) -> Finding:
    """The claim that a router learns nothing, even where it gets the whole sum."""
    recording = Recording(instance(parameters), histories.OneGroup)
    if len(recording.observed.routers) != 1:
        raise RunStoppedError("The audit's round had more than one group.")
    return one_client("any one client, where there is one group", recording)


def repeated(parameters: Parameters, history: type[histories.History]) -> list[Finding]:
    """The claim that a repeated write gives away nothing of fewer than `min_clients` clients."""
    if history.miscounts:
        # Only this weighting depends on the example counts.
        parameters = replace(parameters, weighting="examples")
    recording = Recording(instance(parameters), history)
    # The coalitions get what the routers see as routers, but not their increments. Those count
    # among the ones that a sum covers, as any client's do.
    routers = [as_router(client) for client in recording.observed.routers]
    coalitions = [[*databases, *routers] for databases in _coalitions(parameters.N, parameters.J)]

    clients = len(recording.clients)
    too_few = parameters.min_clients - 1
    small_sets = _subsets(clients, too_few)
    # The faults all happen to the last client, so a set with that client is always tried.
    small_sets.append(range(clients - too_few, clients))

    findings = [
        Finding.claim(
            f"any J={parameters.J} databases, all routers and the coordinator",
            f"of fewer than {parameters.min_clients} clients, when {history.name}",
            max(recording.of_few(coalition, small_sets) for coalition in coalitions),
        )
    ]
    if history is histories.Crash:
        findings.append(_left_out_control(recording, coalitions[0]))
    return findings


def _colluding_databases(recording: Recording) -> Finding:
    parameters = recording.setup.parameters
    routing_clients = recording.observed.routers
    routers = [*routing_clients, *(as_router(client) for client in routing_clients)]
    learned = max(
        recording.beyond([*databases, *routers])
        for databases in _coalitions(parameters.N, parameters.J)
    )
    return Finding.claim(f"any J={parameters.J} databases and all routers", _OF_THE_OTHERS, learned)


def _eavesdroppers(recording: Recording) -> list[Finding]:
    parameters = recording.setup.parameters
    (code,) = codes(recording.setup)
    who = f"any E={parameters.E} databases"
    leaks = [recording.of_model(databases) for databases in _coalitions(parameters.N, parameters.E)]
    # Each round makes a new version of one row.
    row_versions = ROWS + recording.rounds
    return [
        Finding.claim(
            who,
            f"of any one version of the model ({ROWS * code.width} symbols)",
            max(leak.of_one_version for leak in leaks),
            most=ROWS * code.leak,
        ),
        Finding.claim(
            who,
            "of all versions and increments together",
            max(leak.in_all for leak in leaks),
            most=row_versions * code.leak,
        ),
    ]


def one_client(who: str, recording: Recording) -> Finding:
    """The claim that no client learns anything of a round's sum, even as its router."""
    # A client reads the model before each round, but never the result of the last one.
    last_read = recording.rounds - 1
    learned = max(
        recording.beyond([client, as_router(client)], last_model=last_read)
        for client in recording.clients
    )
    return Finding.claim(who, "of the others' increments in the round", learned)


def _all_dealers_control(recording: Recording) -> Finding:
    """All dealers together know every mask, so with a group's database they unmask its clients."""
    plan = recording.observed.plans[-1]
    teams = [*plan.dealers, plan.group_teams[0]]
    coalition = [database_address(team[0]) for team in teams]
    who = f"J+1={recording.setup.parameters.J + 1} dealers and a client's database"
    return Finding.control(who, _OF_THE_OTHERS, recording.beyond(coalition))


def _readers_control(recording: Recording) -> Finding:
    """Any D databases can rebuild the whole model."""
    parameters = recording.setup.parameters
    coalitions = _coalitions(parameters.N, parameters.D)[:_READING_COALITIONS]
    learned = min(recording.of_model(databases).of_one_version for databases in coalitions)
    whole_model = ROWS * recording.width
    return Finding.control(
        f"D={parameters.D} databases", "of the model", learned, least=whole_model
    )


def _left_out_control(recording: Recording, coalition: Sequence[str]) -> Finding:
    """The difference of the two sums is the total of the clients that the second one left out."""
    summed = recording.observed.sums[0]
    left_out = [number for number, client in enumerate(recording.clients) if client not in summed]
    learned = recording.of_few(coalition, [left_out])
    return Finding.control("the same", f"of the {len(left_out)} left out", learned)


def _subsets(count: int, size: int) -> list[Sequence[int]]:
    """All sets of `size` numbers below `count`, or a seeded sample if there are too many."""
    if math.comb(count, size) <= MOST_COALITIONS:
        return list(itertools.combinations(range(count), size))
    generator = random.Random(0)
    return [generator.sample(range(count), size) for _ in range(MOST_COALITIONS)]


def _coalitions(databases: int, size: int) -> list[list[str]]:
    """Sets of `size` databases, by address."""
    return [list(map(database_address, subset)) for subset in _subsets(databases, size)]
