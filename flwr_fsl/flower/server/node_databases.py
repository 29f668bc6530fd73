"""Databases that are SuperNodes."""

from collections.abc import Mapping

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import MessageType, RecordDict
from msgspec.structs import replace

from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import Channel, address_of
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import Call
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.server.nodes import Nodes
from flwr_fsl.flower.server.options import Options
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import COORDINATOR, Install, Request


class NodeDatabases:
    def __init__(self, options: Options, hooks: ServerHooks) -> None:
        assert options.folder
        self.federation = options.federation or options.folder.simulate_federation(
            options.parameters
        )
        # The coordinator seals one thing, the initial model, under a key that it then forgets.
        self._key = X25519PrivateKey.generate()
        self.sender = address_of(COORDINATOR, self._key)

    def exchange(self, requests: Mapping[str, Request], nodes: Nodes) -> Exchange:
        def pack(_: str, request: Request) -> tuple[RecordDict, str]:
            sealed = self._seal_initial(request, nodes.run_id)
            content = calls.pack(Call(nodes.instructions.run_settings, sealed))
            content[calls.CONFIG_RECORD] = nodes.instructions.train_config
            return content, MessageType.TRAIN

        return nodes.exchange(requests, pack)

    def close(self) -> None:
        """The nodes go on without the run."""

    def _seal_initial(self, request: Request, run: int) -> Request:
        task = request.tasks[0]
        if not (isinstance(task.order, Install) and task.order.initial):
            return request
        channel = Channel(self.sender, self._key, Federation.load(self.federation), run)
        meaning = channel.meaning(request, task)
        inbox = tuple(channel.seal(envelope, meaning) for envelope in task.inbox)
        return replace(request, tasks=(replace(task, inbox=inbox),))
