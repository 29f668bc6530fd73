"""The protocol's `Network` over a Flower Grid."""

import time
from collections.abc import Mapping
from functools import partial

from flwr.app import RecordDict
from flwr.serverapp import Grid

from flwr_fsl.flower import calls, kept_votes
from flwr_fsl.flower.calls import Call
from flwr_fsl.flower.server import waiting
from flwr_fsl.flower.server.databases import Databases
from flwr_fsl.flower.server.greeter import GreetingRules
from flwr_fsl.flower.server.instructions import Instructions
from flwr_fsl.flower.server.nodes import Nodes
from flwr_fsl.flower.traffic import MeteredGrid
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.coordinator.scheduler import Exchange, by_side
from flwr_fsl.protocol.messages import (
    Answer,
    Order,
    Phase,
    Query,
    Read,
    Request,
)
from flwr_fsl.protocol.privacy.selection import FEWEST_KEPT_VOTE_BYTES
from flwr_fsl.servers.links import in_thread


class FlowerNetwork:
    """Reaches clients through the Grid, and databases in whichever way the run has them."""

    def __init__(
        self,
        grid: Grid,
        timeout: float,
        instructions: Instructions,
        databases: Databases,
        progress: Progress,
        rules: GreetingRules,
    ) -> None:
        self.grid = MeteredGrid(grid)
        self.instructions = instructions
        self.databases = databases
        self.progress = progress
        self._nodes = Nodes(self.grid, timeout, instructions, databases.federation, progress, rules)
        self.directory = self._nodes.directory
        self._sent_votes: set[str] = set()  # the clients that should have privacy's votes by now

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        if requests:
            self.progress.doing = waiting.describe(requests)
        for_clients, for_databases = by_side(requests)
        ask_clients = partial(self._ask_clients, for_clients)
        ask_databases = partial(self.databases.exchange, for_databases, self._nodes)
        if not for_databases:
            result = ask_clients()
        elif not for_clients:
            result = ask_databases()
        elif self.databases.use_the_grid:
            result = ask_clients().joined(ask_databases())
        else:
            from_databases = in_thread(ask_databases)
            result = ask_clients().joined(from_databases.result())
        result.late = self._nodes.take_late()
        return result

    def pause(self, seconds: float) -> None:
        """Wait, and then look for nodes that have come or gone meanwhile."""
        self.progress.doing = "Waiting for absent clients or databases"
        time.sleep(seconds)
        self.directory.refresh()

    def _ask_clients(self, requests: Mapping[str, Request]) -> Exchange:
        """A client that has lost privacy's votes is asked again at once, and so misses nothing."""
        result = self._nodes.exchange(requests, self._pack)
        lacking = {
            client: requests[client]
            for client, reply in result.replies.items()
            if reply.problem == kept_votes.LACKING
        }
        if not lacking:
            return result
        self._sent_votes.difference_update(lacking)
        for client in lacking:
            del result.replies[client]
        return result.joined(self._nodes.exchange(lacking, self._pack))

    def _pack(self, client: str, request: Request) -> tuple[RecordDict, str]:
        """The content and the type of the Flower message that takes a request to a client."""
        instructions = self.instructions
        last_trained = instructions.trained.get(client, 0)
        app_phases = {task.tag.phase for task in request.tasks if self._calls_app(task.order)}
        evaluating = Phase.EVALUATE in app_phases
        votes = instructions.votes if app_phases else None
        uses_kept_votes = votes is not None and client in self._sent_votes
        if votes is not None and len(votes.data) >= FEWEST_KEPT_VOTE_BYTES:
            self._sent_votes.add(client)
        call = Call(
            run_settings=instructions.run_settings,
            request=request,
            handler_settings=instructions.handler_settings,
            trained=last_trained,
            resumed=instructions.resumed,
            address=client,
            selected=instructions.selected if evaluating else None,
            votes=None if uses_kept_votes else votes,
            uses_kept_votes=uses_kept_votes,
        )
        content = calls.pack(call)
        if not app_phases:
            return content, self.directory.message_type

        messages = instructions.evaluate if evaluating else instructions.train
        node = self.directory.nodes[client]
        message = messages.by_node.get(node, messages.usual)
        content[calls.CONFIG_RECORD] = message.config
        for name, record in message.records.items():
            content[calls.APP_RECORDS + name] = record

        # A client does not need the initial private arrays to declare its rows.
        only_declares_rows = app_phases <= {Phase.UNION, Phase.SELECT}
        if instructions.needs_private(client) and not only_declares_rows:
            content[calls.PRIVATE_RECORD] = instructions.private
        return content, message.message_type

    def _calls_app(self, order: Order) -> bool:
        """Whether a client calls its app's rows function or a handler to carry out this order."""
        if isinstance(order, Answer):
            return not order.plan.weights.void
        if isinstance(order, Query):
            # With privacy there is no union, so a client declares its rows when it queries them.
            return bool(self.instructions.selected)
        return isinstance(order, Read)
