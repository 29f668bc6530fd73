"""The protocol's `Network` over a Flower Grid."""

import time
from collections.abc import Mapping

from flwr.app import RecordDict
from flwr.serverapp import Grid

from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import Call
from flwr_fsl.flower.server.databases import Databases
from flwr_fsl.flower.server.directory import GreetingRules
from flwr_fsl.flower.server.instructions import Instructions
from flwr_fsl.flower.server.nodes import Nodes
from flwr_fsl.flower.traffic import MeteredGrid
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.batch import unpack_rows
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import (
    Answer,
    Check,
    Install,
    Phase,
    Query,
    Read,
    Request,
    Serve,
    database_index,
)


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
        self.grid, self.instructions, self.databases = MeteredGrid(grid), instructions, databases
        self._nodes = Nodes(self.grid, timeout, instructions, databases.federation, progress, rules)
        self.progress = progress
        self.directory = self._nodes.directory

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        """An exchange is with clients or with databases, never with both."""
        if requests:
            self.progress.doing = _describe(next(iter(requests.values())), len(requests))
        if any(database_index(party) is not None for party in requests):
            result = self.databases.exchange(requests, self._nodes)
        else:
            result = self._nodes.exchange(requests, self._pack)
        result.late = self._nodes.take_late()
        return result

    def pause(self, seconds: float) -> None:
        self.progress.doing = "Waiting for absent parties"
        time.sleep(seconds)
        self.directory.refresh()

    def _pack(self, client: str, request: Request) -> tuple[RecordDict, str]:
        given = self.instructions
        trained = given.trained.get(client, 0)
        # With privacy there is no union, so a client declares its rows when it is to query them.
        calls_app = Answer | Read | Query if given.selected else Answer | Read
        phases = {
            task.tag.phase
            for task in request.tasks
            if isinstance(task.order, calls_app)
            and not (isinstance(task.order, Answer) and task.order.plan.weights.void)
        }
        evaluating = Phase.EVALUATE in phases
        call = Call(
            given.run_settings,
            request,
            given.handler_settings,
            trained=trained,
            resumed=given.resumed,
            address=client,
            selected=given.selected if evaluating else None,
        )
        content = calls.pack(call)
        if not phases:
            return content, self.directory.message_type
        messages = given.evaluate if evaluating else given.train
        own = messages.by_node.get(self.directory.nodes[client], messages.usual)
        content[calls.CONFIG_RECORD] = own.config
        content.update({calls.APP_RECORDS + name: r for name, r in own.records.items()})
        if phases - {Phase.UNION, Phase.SELECT} and given.private and not trained:
            content[calls.PRIVATE_RECORD] = given.private
        return content, own.message_type


def _describe(request: Request, parties: int) -> str:
    tag, order = request.tasks[0].tag, request.tasks[0].order
    match order:
        case Install(pieces, _, True):
            doing, rows = "Storing the initial model", next(iter(pieces.values())).rows
        case Serve(reading):
            doing, rows = "Reading the model", reading.rows
        case Check(scan=True):
            return "The databases are checking every stored row"
        case _:
            step = type(order).__name__.lower()
            return f"Round {tag.round}: waiting for {parties:,} parties at the step {step}"
    return f"{doing}: row {unpack_rows(rows, request.setup)[0]:,} of {request.setup.rows:,}"
