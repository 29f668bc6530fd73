"""A SuperNode's side: it calls the ClientApp for each client of a pack, and keeps nothing."""

import logging
from collections import deque
from collections.abc import Hashable
from functools import partial
from typing import Any

from flwr.app import Context, Error, Message, Metadata

from flwr_fsl.experiment.packing import lockstep, packs
from flwr_fsl.experiment.packing.packs import Frames, Request, Response
from flwr_fsl.flower import kept_votes
from flwr_fsl.flower.calls import REFUSED
from flwr_fsl.flower.grids import APP_RAISED, SIMULATED_NODE_CONFIG, HeldContext
from flwr_fsl.flower.node.worker import Handler
from flwr_fsl.garbage import freeze_libraries
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import Blob

log = logging.getLogger("flwr.fsl")

# So many clients may be answered together, if their messages fill at most this part of a pack.
_MOST_IN_LOCKSTEP = 20
_PART_OF_A_PACK_IN_LOCKSTEP = 1 / 32


def answer_pack(pack: Message, context: Context, app: Handler) -> Message:
    """Answer a pack's requests in order, until the reply is full. The rest will be sent again."""
    # A response holds the client's whole state, so a node with files or keys of its own gives none.
    if context.node_config.keys() != SIMULATED_NODE_CONFIG:
        reason = "Only a simulated node stands for many clients. Leave supernodes out."
        return Message(Error(REFUSED, reason), reply_to=pack)

    freeze_libraries()
    common: dict[Hashable, Any] = {}
    waiting = deque(packs.unpack(pack.content))
    responses: list[Frames] = []
    total_bytes = 0
    # The first client is answered alone, which shows how large the responses are.
    response_bytes = packs.MAX_BYTES
    while waiting and total_bytes < packs.MAX_BYTES:
        jobs = [
            partial(_respond, request, pack.metadata, _context_of(request, context, common), app)
            for request in _take_together(waiting, response_bytes)
        ]
        newest = lockstep.run(jobs)
        responses += newest
        sizes = [packs.size(response) for response in newest]
        total_bytes += sum(sizes)
        response_bytes = max(sizes)
    return Message(packs.pack(responses), reply_to=pack)


def _take_together(waiting: deque[Frames], response_bytes: int) -> list[Request]:
    """Take the next requests to answer in lockstep, and at least one.

    A client with large messages is answered alone, or many clients' arrays would be in memory at
    once. No client is taken twice, since it could then wait for a file that it has locked itself.
    """
    together: dict[int, Request] = {}  # by node
    room = packs.MAX_BYTES * _PART_OF_A_PACK_IN_LOCKSTEP
    while waiting and len(together) < _MOST_IN_LOCKSTEP:
        room -= max(packs.size(waiting[0]), response_bytes)
        if together and room < 0:
            break
        request = wire.decode(waiting[0], Request)
        if request.node in together:
            break
        together[request.node] = request
        waiting.popleft()
    return list(together.values())


def _context_of(request: Request, host: Context, common: dict[Hashable, Any]) -> HeldContext:
    context = HeldContext(
        run_id=host.run_id,
        node_id=request.node,
        node_config={"partition-id": request.partition, "num-partitions": request.partitions},
        state=packs.load_state(request.state),
        run_config=dict(host.run_config),
    )
    context.common = common
    kept_votes.put_into(context.state, request.votes.data)
    return context


def _respond(request: Request, pack: Metadata, context: HeldContext, app: Handler) -> Frames:
    """As in Flower's simulation, an exception is an error reply, and leaves the state as it was."""
    try:
        reply = app(_message_of(request, pack), context)
        votes = kept_votes.take_from(context.state)
        response = Response(packs.dump_state(context.state), Blob(votes))
        if reply.has_error():
            response.error = (reply.error.code, reply.error.reason)
        else:
            response.content = packs.from_flower(reply.content)
        return wire.encode(response)
    except Exception as error:
        log.debug("The ClientApp raised an error", exc_info=True)
        return wire.encode(Response(request.state, request.votes, error=(APP_RAISED, repr(error))))


def _message_of(request: Request, pack: Metadata) -> Message:
    metadata = Metadata(
        run_id=pack.run_id,
        message_id=request.message_id,
        src_node_id=pack.src_node_id,
        dst_node_id=request.node,
        reply_to_message_id="",
        group_id=request.group_id,
        created_at=pack.created_at,
        ttl=pack.ttl,
        message_type=request.message_type,
    )
    content = packs.to_flower(request.content)
    return Message(content=content, metadata=metadata)  # type: ignore[call-overload, no-any-return]
