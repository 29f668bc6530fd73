"""Databases that are servers of their own. Without a federation file, it starts them itself."""

import time
from collections.abc import Mapping

from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.federation.initial_shares import InitialSealer
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.server.nodes import Nodes
from flwr_fsl.flower.server.options import Options
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import Problem, ProblemKind, Reply, Request, database_address
from flwr_fsl.protocol.wire import MalformedError
from flwr_fsl.servers.bodies import Call
from flwr_fsl.servers.link import CONNECT_SECONDS, UnreachableError
from flwr_fsl.servers.links import Links
from flwr_fsl.servers.simulated import SimulatedServers


class ServerDatabases:
    def __init__(self, options: Options, hooks: ServerHooks) -> None:
        assert options.folder
        self._parameters, self._simulated, key = options.parameters, None, options.coordinator_key
        if not options.federation:
            self._simulated = SimulatedServers(options.folder, self._parameters, hooks.server())
        self.federation = options.federation or options.folder.federation
        key = key or options.folder.key("coordinator")
        self._links = Links(self.federation, key, options.root_certificates)
        self._sealer = InitialSealer()
        self.sender = self._sealer.sender

    def wait(self, patience: float, progress: Progress) -> None:
        """A run goes on without those that it can spare, and takes them in when they come."""
        count, quorum = self._parameters.N, self._parameters.quorum
        deadline = time.monotonic() + patience
        while True:
            progress.doing = "Waiting for the database servers"
            found = self._links.statuses(Call(parameters=self._parameters), CONNECT_SECONDS)
            errors = {d: error for d, error in found.items() if isinstance(error, FSLError)}
            if count - len(errors) >= quorum:
                return
            hopeless = sum(not isinstance(error, UnreachableError) for error in errors.values())
            if count - hopeless < quorum or time.monotonic() >= deadline:
                reasons = " ".join(f"Database {d}: {error}." for d, error in errors.items())
                raise InputError(
                    f"Too few database servers: the run needs {quorum}, and has "
                    f"{count - len(errors)}. {reasons} `flwr-fsl serve` starts one."
                )
            time.sleep(0.25)

    def exchange(self, requests: Mapping[str, Request], nodes: Nodes) -> Exchange:
        if self._simulated:
            self._simulated.revive()
        pinned, run, result = self._links.file.current(), nodes.run_id, Exchange()
        calls = {
            index: Call(run, self._sealer.seal(request, pinned, run))
            for index in range(self._parameters.N)
            if (request := requests.get(database_address(index)))
        }
        for index, reply in self._links.call(calls, nodes.timeout).items():
            party = database_address(index)
            if isinstance(reply, MalformedError):
                result.garbled.append(party)
            elif isinstance(reply, FSLError):
                result.replies[party] = Reply(problem=Problem(ProblemKind.FAILED, str(reply)))
            else:
                result.replies[party] = reply
        return result

    def close(self) -> None:
        if self._simulated:
            self._simulated.stop()
