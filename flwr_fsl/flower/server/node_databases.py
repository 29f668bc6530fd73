"""Databases that are SuperNodes."""

from collections.abc import Mapping

from flwr.app import RecordDict

from flwr_fsl.federation.federation_file import WatchedFederation
from flwr_fsl.federation.initial_shares import InitialSealer
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import Call
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.server.nodes import Nodes
from flwr_fsl.flower.server.options import Options
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import Request


class NodeDatabases:
    """The `Databases` of `databases="nodes"`. A simulation gets a federation file of its own."""

    use_the_grid = True

    def __init__(self, options: Options, hooks: ServerHooks) -> None:
        assert options.folder
        if options.federation:
            self.federation = options.federation
        else:
            self.federation = options.folder.simulate_federation(options.parameters)
        self._file = WatchedFederation(self.federation)
        self._sealer = InitialSealer()
        self.sender = self._sealer.sender

    def wait(self, patience: float, progress: Progress) -> None:
        """`NodeDirectory.wait` waits for database nodes, along with the clients."""

    def exchange(self, requests: Mapping[str, Request], nodes: Nodes) -> Exchange:
        instructions = nodes.instructions

        def pack(party: str, request: Request) -> tuple[RecordDict, str]:
            sealed = self._sealer.seal(request, self._file.current(), nodes.run_id)
            content = calls.pack(Call(instructions.run_settings, request=sealed))
            content[calls.CONFIG_RECORD] = instructions.train.usual.config
            return content, nodes.directory.message_type

        return nodes.exchange(requests, pack)

    def close(self) -> None:
        """There is nothing to stop, since the nodes outlive the run."""
