"""The ServerApp's side: a Grid that shows a node for each client, and sends packs to a few."""

import itertools
import math
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from flwr.app import Error, Message, MessageType
from flwr.serverapp import Grid

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.packing import packs
from flwr_fsl.experiment.packing.packs import Frames, Request, Response
from flwr_fsl.experiment.packing.states import States
from flwr_fsl.flower import internals
from flwr_fsl.flower.grids import MESSAGE_ID_BYTES, NODE_ID_BITS, PollingGrid
from flwr_fsl.flower.polling import GRACE, Inbox
from flwr_fsl.garbage import freeze_libraries
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import Blob

# A large exchange goes in many packs, so that the workers end at about the same time.
_MOST_CLIENTS_IN_A_PACK = 250
# The workers wait while the first pack is made and the last is read, so smaller packs are quicker.
# But the simulation hands a SuperNode one message in 0.1 s, and a pack must be work for that long.
# A pack is taken to be so once it has both this many clients and this many bytes.
_ENOUGH_CLIENTS = 50
_ENOUGH_BYTES = 4 * 2**20


class _Outgoing(NamedTuple):
    """A message to a client, and its `Request`."""

    message: Message
    item: Frames


class PackedGrid(PollingGrid):
    """Simulates a node for each of so many `partitions`, on the first `supernodes` of a Grid.

    It keeps each client's `context.state`, as Flower's simulation keeps a node's, and sends it with
    that client's messages alone. The SuperNodes keep nothing, so any of them can take any pack.
    `nodes` has the simulated nodes' ids by partition.
    """

    def __init__(self, grid: Grid, partitions: int, supernodes: int) -> None:
        super().__init__(grid.run)
        self._grid = grid
        self._inbox = Inbox(grid)
        self._supernodes = supernodes
        self._turns = itertools.count()

        self.nodes = [secrets.randbits(NODE_ID_BITS) for _ in range(partitions)]
        self._partitions = {node: partition for partition, node in enumerate(self.nodes)}
        self._states = States()
        self._votes: dict[int, Blob] = {}  # by partition. Equal votes are one object.
        self._distinct_votes: dict[Blob, Blob] = {}
        self._under_way: dict[str, list[_Outgoing]] = {}  # by the id of their pack
        self._replies: dict[str, Message] = {}  # by the id of the message that each answers

    def get_node_ids(self) -> list[int]:
        return list(self.nodes)

    def partitions(self) -> Mapping[int, int]:
        return self._partitions

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        freeze_libraries()
        messages = list(messages)
        # The first packs are being answered while the later ones are made.
        per_pack = min(math.ceil(len(messages) / self._supernodes), _MOST_CLIENTS_IN_A_PACK)
        for group in _groups(map(self._prepare, messages), per_pack):
            self._send(group)
        return [message.metadata.message_id for message in messages]

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        if self._under_way:
            for pack in self._inbox.look(set(self._under_way), until=time.monotonic() + GRACE):
                self._receive(pack)
        wanted = self._replies.keys() & message_ids
        return [self._replies.pop(message_id) for message_id in wanted]

    def _prepare(self, message: Message) -> _Outgoing:
        internals.set_message_id(message, secrets.token_hex(MESSAGE_ID_BYTES))
        metadata = message.metadata
        partition = self._partitions[metadata.dst_node_id]
        request = Request(
            node=metadata.dst_node_id,
            partition=partition,
            partitions=len(self.nodes),
            state=Blob(self._states.get(partition)),
            votes=self._votes.get(partition, Blob()),
            message_id=metadata.message_id,
            message_type=metadata.message_type,
            group_id=metadata.group_id,
            content=packs.from_flower(message.content),
        )
        return _Outgoing(message, wire.encode(request))

    def _send(self, group: list[_Outgoing]) -> None:
        """Send one pack, to the SuperNode whose turn it is."""
        supernodes = sorted(self._grid.get_node_ids())[: self._supernodes]
        pack_ids = []
        if supernodes:
            supernode = supernodes[next(self._turns) % len(supernodes)]
            content = packs.pack([outgoing.item for outgoing in group])
            ttl = max(outgoing.message.metadata.ttl for outgoing in group)
            pack = Message(content, supernode, f"{MessageType.QUERY}.{packs.ACTION}", ttl=ttl)
            pack_ids = list(self._grid.push_messages([pack]))
        if not any(pack_ids):
            raise RunStoppedError("No SuperNode takes messages any more. See Flower's log.")
        self._under_way[pack_ids[0]] = group

    def _receive(self, pack: Message) -> None:
        """Turn the reply to a pack into its clients' replies. If it is an error, each gets that."""
        group = self._under_way.pop(pack.metadata.reply_to_message_id)
        if pack.has_error():
            for message, _ in group:
                self._replies[message.metadata.message_id] = Message(pack.error, reply_to=message)
            return

        items = packs.unpack(pack.content)
        for (message, _), item in zip(group, items, strict=False):
            response = wire.decode(item, Response)
            partition = self._partitions[message.metadata.dst_node_id]
            self._states.put(partition, response.state.data)
            self._votes[partition] = self._distinct_votes.setdefault(response.votes, response.votes)
            self._replies[message.metadata.message_id] = _reply_to(message, response)
        # The node stops when its reply is full, which shows how many replies a pack can hold.
        for rest in _groups(group[len(items) :], per_pack=len(items)):
            self._send(rest)


def _groups(messages: Iterable[_Outgoing], per_pack: int) -> Iterator[list[_Outgoing]]:
    """Divide messages into packs of bounded bytes.

    A shared array counts for every message that has it, since each reply may hold one like it.
    """
    group = []
    total_bytes = 0
    for outgoing in messages:
        group.append(outgoing)
        total_bytes += packs.size(outgoing.item)
        is_full = len(group) >= per_pack or total_bytes >= packs.MAX_BYTES
        is_enough = len(group) >= _ENOUGH_CLIENTS and total_bytes >= _ENOUGH_BYTES
        if is_full or is_enough:
            yield group
            group = []
            total_bytes = 0
    if group:
        yield group


def _reply_to(message: Message, response: Response) -> Message:
    if response.error is not None:
        code, reason = response.error
        return Message(Error(code, reason), reply_to=message)
    return Message(packs.to_flower(response.content), reply_to=message)
