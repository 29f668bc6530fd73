"""The whole audit of one set of parameters."""

from flwr_fsl.audit import freshness, histories, leakage, matrices, union
from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.scenario import ROWS
from flwr_fsl.protocol.parameters import Parameters


def describe(parameters: Parameters) -> str:
    """What `findings` is going to do, for the user."""
    text = (
        f"N={parameters.N} D={parameters.D} E={parameters.E} J={parameters.J} A={parameters.A} "
        f"delta={parameters.delta}, randomness={parameters.randomness}. "
        f"{ROWS} rows of {leakage.telling_width(parameters)} symbols go through two rounds with "
        f"{histories.Eventful.name}. Then come a round with one group, and three in which a write "
        f"is repeated. At most {leakage.MOST_COALITIONS} coalitions of each kind."
    )
    if matrices.applies(parameters):
        text += " Last comes the matrix write of own rows."
    return text


def findings(parameters: Parameters) -> list[Finding]:
    """Every claim and control, in the order in which they are shown."""
    setup = leakage.instance(parameters, width=leakage.telling_width(parameters))
    found = leakage.eventful(setup)
    found.append(leakage.one_group(parameters))
    for history in histories.REPEATS:
        found += leakage.repeated(parameters, history)
    found += union.findings(parameters.randomness)
    found += freshness.findings(setup)
    if matrices.applies(parameters):
        found += matrices.findings(parameters)
    return found
