"""What the masked sum of each phase adds up."""

from flwr_fsl.coding.field import Field
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.messages import Phase, Plan, Setup
from flwr_fsl.protocol.privacy.selection import Selection
from flwr_fsl.protocol.transfers.kinds import Summand, transfer_of
from flwr_fsl.protocol.transfers.whole_union import AllMasked
from flwr_fsl.protocol.unions.kinds import union_of
from flwr_fsl.protocol.vectors import VectorFormat


def summand_of(setup: Setup, phase: Phase, plan: Plan) -> Summand:
    """Every party works this out from the plan, and so all agree on the vectors' format."""
    match phase:
        case Phase.UNION:
            return AllMasked(union_of(setup, plan).vectors)
        case Phase.SELECT if plan.weights.void:
            # A void selection is a rehearsal, which has no votes.
            return _only_a_tally(setup, tally.SHORT)
        case Phase.SELECT:
            return AllMasked(Selection(setup, plan).vectors)
        case Phase.WEIGH:
            return _only_a_tally(setup, tally.SHORT)
        case Phase.WRITE:
            return transfer_of(setup, plan)
        case Phase.EVALUATE:
            return _only_a_tally(setup, tally.LONG)
        case _:
            raise ValueError("this phase has no sum")


def vectors_of(setup: Setup, phase: Phase, plan: Plan) -> VectorFormat:
    """The format of a client's answer, and so of its masks."""
    return summand_of(setup, phase, plan).vectors


def _only_a_tally(setup: Setup, slots: int) -> Summand:
    field = Field(setup.prime)
    seeded = setup.parameters.seeded
    return AllMasked(VectorFormat(field, length=0, tally_length=slots, seeded=seeded))
