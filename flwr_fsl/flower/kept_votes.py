"""Privacy's votes travel to each client once in a session, and the client keeps them.

Every call of the app needs them, and with many selected rows they outweigh the rest of a message.
"""

from flwr.app import ConfigRecord, RecordDict
from msgspec.structs import replace

from flwr_fsl.flower.calls import RECORD, Call
from flwr_fsl.flower.records import find_record
from flwr_fsl.protocol.messages import Blob, Problem, ProblemKind
from flwr_fsl.protocol.privacy.selection import FEWEST_KEPT_VOTE_BYTES

# A client that has restarted replies with this, and is then sent the same request with the votes.
LACKING = Problem(ProblemKind.FAILED, "it no longer has privacy's votes")

# These are keys in the mod's memory.
VOTES = "votes"
_SESSION = "session of the votes"


def with_votes(call: Call, memory: ConfigRecord) -> Call | None:
    """A client's call, with the votes that it refers to. It is None if the client lacks those."""
    assert call.request
    if not call.request.tasks:
        return call
    session = call.request.tasks[0].tag.session
    if call.votes and len(call.votes.data) >= FEWEST_KEPT_VOTE_BYTES:
        memory[VOTES] = call.votes.data
        memory[_SESSION] = session
    if not call.uses_kept_votes:
        return call
    votes = memory.get(VOTES)
    if not isinstance(votes, bytes) or memory.get(_SESSION) != session:
        return None
    return replace(call, votes=Blob(votes))


def take_from(state: RecordDict) -> bytes:
    """Take the votes out of a client's state, for a simulation that keeps one copy for all."""
    memory = find_record(state, RECORD, ConfigRecord)
    if memory is None or VOTES not in memory:
        return b""
    votes = memory.pop(VOTES)
    return votes if isinstance(votes, bytes) else b""


def put_into(state: RecordDict, votes: bytes) -> None:
    """Undo `take_from`."""
    memory = find_record(state, RECORD, ConfigRecord) if votes else None
    if memory is not None:
        memory[VOTES] = votes
