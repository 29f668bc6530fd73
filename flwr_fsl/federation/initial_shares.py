"""Seals the shares of rows' initial values, which are all that the coordinator ever seals."""

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec.structs import replace

from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import Channel, address_of
from flwr_fsl.protocol.messages import COORDINATOR, Extend, Install, Request


class InitialSealer:
    """The coordinator as a sender of envelopes, under the address `sender`.

    Its key is never stored, so nobody can later open a recording of the first sharing with it.
    """

    def __init__(self) -> None:
        self._key = X25519PrivateKey.generate()
        self.sender = address_of(COORDINATOR, self._key)

    def seal(self, request: Request, federation: Federation, run: int) -> Request:
        """Seal a request of the first sharing or a growth, which has one task, and no other."""
        task = request.tasks[0]
        is_first_sharing = isinstance(task.order, Install) and task.order.initial
        if not (is_first_sharing or isinstance(task.order, Extend)):
            return request
        channel = Channel(self.sender, self._key, federation, run)
        meaning = channel.meaning(request, task)
        inbox = tuple(channel.seal(envelope, meaning) for envelope in task.inbox)
        return replace(request, tasks=(replace(task, inbox=inbox),))
