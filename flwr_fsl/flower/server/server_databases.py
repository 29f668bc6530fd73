"""Databases that are servers of their own. Without a federation file, it starts them itself."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence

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

_SECONDS_BETWEEN_LOOKS = 0.25


class ServerDatabases:
    """The `Databases` of `databases="servers"`."""

    use_the_grid = False

    def __init__(self, options: Options, hooks: ServerHooks) -> None:
        assert options.folder
        self._parameters = options.parameters
        self._simulated: SimulatedServers | None = None
        if options.federation:
            self.federation = options.federation
        else:
            self._simulated = SimulatedServers(options.folder, self._parameters, hooks.server())
            self.federation = options.folder.federation

        # A simulation has made a key for its coordinator, in the run's folder.
        key = options.coordinator_key or options.folder.key("coordinator")
        self._links = Links(self.federation, key, options.root_certificates, hooks.trust_setting)
        self._sealer = InitialSealer()
        self.sender = self._sealer.sender

    def wait(self, patience: float, progress: Progress) -> None:
        """Wait for a quorum. The run begins without the others, and takes them in later."""
        quorum = self._parameters.quorum
        deadline = time.monotonic() + patience
        while True:
            progress.doing = "Waiting for the database servers"
            errors = self._errors_by_server()
            ready = self._parameters.N - len(errors)
            if ready >= quorum:
                return

            # A server that cannot be reached may yet start. One that refuses will refuse again.
            unreachable = [e for e in errors.values() if isinstance(e, UnreachableError)]
            is_hopeless = ready + len(unreachable) < quorum
            if is_hopeless or time.monotonic() >= deadline:
                reasons = _each_cause_once(errors, self._links.addresses)
                if unreachable:
                    reasons += " `flwr-fsl serve` starts a server."
                raise InputError(
                    f"Too few database servers: the run needs {quorum}, and has {ready}. {reasons}"
                )
            time.sleep(_SECONDS_BETWEEN_LOOKS)

    def exchange(self, requests: Mapping[str, Request], nodes: Nodes) -> Exchange:
        if self._simulated:
            self._simulated.revive()

        federation = self._links.file.current()
        calls = {}
        for index in range(self._parameters.N):
            request = requests.get(database_address(index))
            if request:
                sealed = self._sealer.seal(request, federation, nodes.run_id)
                calls[index] = Call(nodes.run_id, sealed)

        result = Exchange()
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

    def _errors_by_server(self) -> dict[int, FSLError]:
        """Ask every server for its status, and return the errors by the database's index."""
        statuses = self._links.statuses(Call(parameters=self._parameters), CONNECT_SECONDS)
        return {index: found for index, found in statuses.items() if isinstance(found, FSLError)}


def _each_cause_once(errors: Mapping[int, FSLError], addresses: Sequence[str]) -> str:
    """The databases' errors as sentences. Those that differ only by the address are given once."""
    by_cause = defaultdict[str, list[int]](list)
    for index, error in errors.items():
        cause = str(error).replace(addresses[index], "")
        by_cause[cause].append(index)

    sentences = []
    for first, *others in by_cause.values():
        sentences.append(f"Database {first}: {errors[first]}.")
        if others:
            alike = ", ".join(f"database {index} ({addresses[index]})" for index in others)
            sentences.append(f"The same holds for {alike}.")
    return " ".join(sentences)
