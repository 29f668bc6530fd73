"""The words by which a node points to its own log, and how the coordinator says which node."""

from msgspec.structs import replace

from flwr_fsl.protocol.messages import Problem, Reply

SEE_THE_LOG = "see that node's log"


def with_node_id(reply: Reply, node: int) -> Reply:
    """The reply, in which each pointer to the node's log has Flower's id of that node."""
    if not (reply.problem or any(outcome.problem for outcome in reply.outcomes)):
        return reply
    outcomes = tuple(
        replace(outcome, problem=_pointing_to(node, outcome.problem)) for outcome in reply.outcomes
    )
    return replace(reply, outcomes=outcomes, problem=_pointing_to(node, reply.problem))


def _pointing_to(node: int, problem: Problem | None) -> Problem | None:
    if problem is None:
        return None
    return replace(problem, text=problem.text.replace(SEE_THE_LOG, f"see the log of node {node}"))
