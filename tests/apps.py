"""Ordinary Flower apps for the tests of the strategy and the mod."""

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from flwr_fsl import FSLMod
from flwr_fsl.flower.grids import LocalGrid

ROWS = 12


def record(**arrays):
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def arrays_of(holder):
    source = holder.content["arrays"] if isinstance(holder, Message) else holder
    return {name: array.numpy() for name, array in source.items()}


def initial(**more):
    table = np.arange(ROWS * 3, dtype=np.float32).reshape(ROWS, 3) / 8
    return record(table=table, bias=np.float32([1, -1]), **more)


def partition(context):
    return context.node_config["partition-id"]


def own_rows(message, context):
    return {"table": [partition(context), 10]}


def reply(message, arrays, examples=1, **metrics):
    content = {"metrics": MetricRecord({"num-examples": examples, **metrics})}
    return Message(
        RecordDict(content | ({"arrays": record(**arrays)} if arrays else {})), reply_to=message
    )


def add_one(message, context):
    """Adds 1 to the client's rows and to the bias."""
    arrays = arrays_of(message)
    arrays["table"][own_rows(message, context)["table"]] += 1
    arrays["bias"] += 1
    return reply(message, arrays, loss=float(partition(context)))


def after_add_one(rounds, clients, counted=None):
    arrays, share = arrays_of(initial()), rounds / (counted or len(clients))
    arrays["table"][list(clients)] += share
    arrays["table"][10] += share * len(clients)
    arrays["bias"] += share * len(clients)
    return arrays


def client_app(train=add_one, mod=None, evaluate=None):
    app = ClientApp(mods=[] if mod is False else [mod or FSLMod(own_rows)])
    app.train()(train)
    if evaluate:
        app.evaluate()(evaluate)
    return app


def assert_close(found, expected, tolerance=1e-5):
    found = arrays_of(found) if isinstance(found, ArrayRecord) else found
    for name, array in expected.items():
        np.testing.assert_allclose(found[name], array, atol=tolerance, rtol=0, err_msg=name)


class TappedGrid(LocalGrid):
    """Keeps all that passes through the server, and lets a test change or hold it."""

    def __init__(self, app, nodes):
        super().__init__(app, nodes)
        self.passed = []
        self.on_request = lambda message: None
        self.withhold = lambda reply: False

    def deliver(self, message):
        self.on_request(message)
        answer = super().deliver(message)
        self.passed.append((message, answer))
        return answer

    def pull_messages(self, message_ids):
        ready = [
            key
            for key in message_ids
            if key in self._replies and not self.withhold(self._replies[key])
        ]
        return super().pull_messages(ready)

    def partition_of(self, node):
        return self.contexts[node].node_config.get("partition-id")
