"""The whole audit of one set of parameters."""

from flwr_fsl.audit import freshness, histories, leakage, union
from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.scenario import ROWS
from flwr_fsl.protocol.parameters import Parameters


def describe(p: Parameters) -> str:
    return (
        f"N={p.N} D={p.D} E={p.E} J={p.J} A={p.A} delta={p.delta}, randomness={p.randomness}. "
        f"{ROWS} rows of {leakage.telling_width(p)} symbols go through two rounds with "
        f"{histories.Eventful.name}. Then come a round with one group, and three in which a write "
        f"is repeated. At most {leakage.MOST_COALITIONS} coalitions of each kind."
    )


def findings(p: Parameters) -> list[Finding]:
    setup = leakage.instance(p, leakage.telling_width(p))
    return [
        *leakage.eventful(setup),
        leakage.one_group(p),
        *(finding for history in histories.REPEATS for finding in leakage.repeated(p, history)),
        *union.findings(p.randomness),
        *freshness.findings(setup),
    ]
