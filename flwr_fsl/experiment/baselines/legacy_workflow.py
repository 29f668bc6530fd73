"""Flower's SecAgg+ around the same handler.

It works only through Flower's legacy API, so import this module only when that baseline runs.
"""

import copy
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, RecordDict
from flwr.client.mod import secaggplus_mod
from flwr.common import Code, FitIns, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.compat.common import recorddict_compat as compat
from flwr.server import LegacyContext
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAvg
from flwr.server.workflow import SecAggPlusWorkflow
from flwr.server.workflow.constant import MAIN_CONFIGS_RECORD, MAIN_PARAMS_RECORD, Key
from flwr.serverapp import Grid

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.flower.node.worker import Handler
from flwr_fsl.flower.records import from_record, to_record

# A client's secrets are split into at most so many shares, of which a majority rebuilds them.
_MOST_SHARES = 7


def answer(message: Message, context: Context, handler: Handler) -> Message:
    """A client's side of SecAgg+, whose mod calls the app's train `handler` when it is time."""

    def fit(legacy_message: Message, context: Context) -> Message:
        reply = handler(_from_legacy(legacy_message), context)
        return Message(_to_legacy(reply.content), reply_to=legacy_message)

    return secaggplus_mod(message, context, fit)


def _from_legacy(message: Message) -> Message:
    """The same order to train, in the records that the handler reads."""
    order = compat.recorddict_to_fitins(message.content, keep_input=True)
    # The legacy API's arrays have no names, so `train_round` sends those in the config.
    names = str(order.config["names"]).split()
    arrays = dict(zip(names, parameters_to_ndarrays(order.parameters), strict=True))
    config = ConfigRecord(dict(order.config))
    converted = copy.copy(message)
    converted.content = RecordDict({"arrays": to_record(arrays), "config": config})
    return converted


def _to_legacy(reply: RecordDict) -> RecordDict:
    """The handler's reply, in the records that Flower's mod reads."""
    trained = ndarrays_to_parameters(reply.array_records["arrays"].to_numpy_ndarrays())
    examples = int(str(reply.metric_records["metrics"]["num-examples"]))
    result = FitRes(Status(Code.OK, message=""), trained, examples, metrics={})
    return compat.fitres_to_recorddict(result, keep_input=False)


class _OneRound(FedAvg):
    """The legacy strategy that the workflow needs. It sends one order, and keeps the average."""

    def __init__(self, clients: list[GridClientProxy], order: FitIns) -> None:
        super().__init__()
        self._orders = [(client, order) for client in clients]
        self.average: list[Any] | None = None

    def configure_fit(self, *args: Any, **kwargs: Any) -> Any:
        return self._orders

    def aggregate_fit(self, server_round: int, results: Any, failures: Any) -> Any:
        # Every result holds the finished average, so there is nothing left to add up.
        _, first_result = results[0]
        self.average = parameters_to_ndarrays(first_result.parameters)
        return None, {}


def train_round(
    grid: Grid,
    nodes: list[int],
    arrays: ArrayRecord,
    config: ConfigRecord,
    max_examples: int,
    timeout: float,
) -> ArrayRecord:
    """The server's side of one round. Returns the weighted average of the nodes' models."""
    weights = from_record(arrays)
    round = config["server-round"]
    run_id = grid.run.run_id

    legacy_config: dict[str, Any] = {**config, "names": " ".join(weights)}
    order = FitIns(ndarrays_to_parameters(list(weights.values())), legacy_config)
    strategy = _OneRound([GridClientProxy(node, grid, run_id) for node in nodes], order)

    plain_context = Context(run_id, node_id=0, node_config={}, state=RecordDict(), run_config={})
    context = LegacyContext(plain_context, strategy=strategy)
    context.state[MAIN_CONFIGS_RECORD] = ConfigRecord({Key.CURRENT_ROUND: round})
    context.state[MAIN_PARAMS_RECORD] = ArrayRecord()

    shares = min(_MOST_SHARES, len(nodes))
    workflow = SecAggPlusWorkflow(
        num_shares=shares,
        reconstruction_threshold=shares // 2 + 1,
        max_weight=max(1, max_examples),
        timeout=timeout,
    )
    workflow(grid, context)
    if strategy.average is None:
        raise RunStoppedError(f"SecAgg+ halted in round {round!s}. See Flower's log for the cause.")

    # SecAgg+ returns float64, which would double the next round's download.
    named_averages = zip(weights, strategy.average, strict=True)
    return to_record({name: average.astype(np.float32) for name, average in named_averages})
