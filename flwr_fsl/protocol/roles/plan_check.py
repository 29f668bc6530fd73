"""What every party checks of a plan before it acts on it."""

from flwr_fsl.protocol.messages import Plan
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.transfers.kinds import kind_of
from flwr_fsl.protocol.transfers.tables import all_dealers


def check_plan(plan: Plan, parameters: Parameters) -> None:
    """Raises `ValueError` for a plan that protects less than the agreed parameters promise."""
    if not (_has_its_dealers(plan, parameters) and _has_whole_teams(plan, parameters)):
        raise ValueError("the plan's dealers and groups do not fit J, A and N")
    kind_of(plan).check_plan(plan, parameters)
    # Noise that nobody pays for would let the coordinator spoil the model at will.
    if plan.noise and (plan.weights.void or not parameters.privacy):
        raise ValueError("only a sum that is paid for from a privacy budget gets noise")
    if plan.cells and not parameters.seeded:
        raise ValueError("full randomness needs the exact union")


def _has_its_dealers(plan: Plan, parameters: Parameters) -> bool:
    """With J + 1 teams that share no member, any J databases lack one mask of each client."""
    members = all_dealers(plan)
    return len(plan.dealers) == parameters.J + 1 and len(set(members)) == len(members)


def _has_whole_teams(plan: Plan, parameters: Parameters) -> bool:
    """Whether there is a group, and every team is 2A + 1 different databases that take part."""
    databases = set(plan.databases)
    if not plan.group_teams or len(databases) < len(plan.databases):
        return False
    if any(database >= parameters.N for database in databases):
        return False
    return all(
        len(team) == len(set(team)) == parameters.team_size and set(team) <= databases
        for team in (*plan.dealers, *plan.writers, *plan.group_teams)
    )
