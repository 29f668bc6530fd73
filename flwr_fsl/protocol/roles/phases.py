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
    if phase is Phase.UNION:
        return AllMasked(union_of(setup, plan).vectors)
    # A void selection is a rehearsal. It has no votes, so only a tally is added up.
    if phase is Phase.SELECT and not plan.weights.void:
        return AllMasked(Selection(setup, plan).vectors)
    if phase is Phase.WRITE:
        return transfer_of(setup, plan)
    if phase is Phase.STORAGE:
        raise ValueError("this phase has no sum")
    slots = tally.LONG if phase is Phase.EVALUATE else tally.SHORT
    return AllMasked(VectorFormat(Field(setup.prime), 0, slots, setup.parameters.seeded))


def vectors_of(setup: Setup, phase: Phase, plan: Plan) -> VectorFormat:
    return summand_of(setup, phase, plan).vectors
