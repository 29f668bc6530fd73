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

_SHARES = 7


def answer(message: Message, context: Context, handler: Handler) -> Message:
    def fit(message: Message, context: Context) -> Message:
        order = compat.recorddict_to_fitins(message.content, keep_input=True)
        names = str(order.config["names"]).split()
        arrays = dict(zip(names, parameters_to_ndarrays(order.parameters), strict=True))
        inner = copy.copy(message)
        inner.content = RecordDict(
            {"arrays": to_record(arrays), "config": ConfigRecord(dict(order.config))}
        )
        reply = handler(inner, context).content
        trained = ndarrays_to_parameters(reply.array_records["arrays"].to_numpy_ndarrays())
        examples = int(str(reply.metric_records["metrics"]["num-examples"]))
        result = FitRes(Status(Code.OK, ""), trained, examples, {})
        return Message(compat.fitres_to_recorddict(result, keep_input=False), reply_to=message)

    return secaggplus_mod(message, context, fit)


class _OneRound(FedAvg):
    def __init__(self, nodes: list[Any], order: FitIns) -> None:
        super().__init__()
        self._orders = [(node, order) for node in nodes]
        self.average: list[Any] | None = None

    def configure_fit(self, *args: Any, **kwargs: Any) -> Any:
        return self._orders

    def aggregate_fit(self, server_round: int, results: Any, failures: Any) -> Any:
        # Every result holds the finished average, so there is nothing left to add up.
        self.average = parameters_to_ndarrays(results[0][1].parameters)
        return None, {}


def train_round(
    grid: Grid,
    nodes: list[int],
    arrays: ArrayRecord,
    config: ConfigRecord,
    max_examples: int,
    timeout: float,
) -> ArrayRecord:
    weights, round = from_record(arrays), config["server-round"]
    options: dict[str, Any] = {**config, "names": " ".join(weights)}
    order = FitIns(ndarrays_to_parameters(list(weights.values())), options)
    proxies = [GridClientProxy(node, grid, grid.run.run_id) for node in nodes]
    strategy = _OneRound(proxies, order)
    context = LegacyContext(Context(grid.run.run_id, 0, {}, RecordDict(), {}), strategy=strategy)
    context.state[MAIN_CONFIGS_RECORD] = ConfigRecord({Key.CURRENT_ROUND: round})
    context.state[MAIN_PARAMS_RECORD] = ArrayRecord()
    shares = min(_SHARES, len(nodes))
    workflow = SecAggPlusWorkflow(
        shares, shares // 2 + 1, max_weight=max(1, max_examples), timeout=timeout
    )
    workflow(grid, context)
    if strategy.average is None:
        raise RunStoppedError(f"SecAgg+ halted in round {round!s}. See Flower's log for the cause.")
    # It returns float64, which would double its next download.
    return to_record(
        {name: a.astype(np.float32) for name, a in zip(weights, strategy.average, strict=True)}
    )
