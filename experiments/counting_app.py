"""A tiny app for `experiments.client_faults`, whose model shows who took part in each round."""

import time
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MessageType, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flwr_fsl import FSL, FSLMod
from flwr_fsl.experiment.results.log_stream import reporting
from flwr_fsl.flower.grids import WrappedGrid

CLIENTS = 4
ROUNDS = 5
# In these rounds, this client stays in its handler until the script makes `release_file`.
HELD = 0
HELD_ROUNDS = (2, 4, 5)
# A client keeps so many bytes in the state of each run that queries it.
BALLAST_BYTES = 2**24
# This is so long that a run which waits for a lost message fails the script.
TIMEOUT = 600
_POLL_SECONDS = 0.05


def release_file(folder: Path, round: int) -> Path:
    return folder / f"release-{round}"


def own_row(message: Message, context: Context) -> dict[str, list[int]]:
    return {"table": [int(context.node_config["partition-id"])]}


client_app = ClientApp(mods=[FSLMod(own_row, examples=lambda message, context: 1)])
training = ServerApp()
querying = ServerApp()


@client_app.train()
def add_one(message: Message, context: Context) -> Message:
    """Adds 1 to the client's own row, and counts its steps in its state."""
    partition = int(context.node_config["partition-id"])
    round = int(message.content["config"]["server-round"])
    steps = context.state.get("steps", MetricRecord({"taken": 0}))["taken"] + 1
    context.state["steps"] = MetricRecord({"taken": steps})
    print(f"Round {round} is step {steps}.", flush=True)
    is_held = partition == HELD and round in HELD_ROUNDS
    while is_held and not release_file(Path.cwd(), round).exists():
        time.sleep(_POLL_SECONDS)

    table = message.content["arrays"]["table"].numpy()
    table[partition] += 1
    arrays = ArrayRecord({"table": Array(table)})
    metrics = MetricRecord({"num-examples": 1})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@client_app.query()
def take_ballast(message: Message, context: Context) -> Message:
    context.state["ballast"] = ArrayRecord([np.ones(BALLAST_BYTES, dtype=np.uint8)])
    return Message(RecordDict(), reply_to=message)


@training.main()
def train(grid: Grid, context: Context) -> None:
    """Says which clients each round had. A round begins only when all are online."""
    last_table = np.zeros((CLIENTS, 1), dtype=np.float32)
    initial = ArrayRecord({"table": Array(last_table)})

    def after_round(round: int, arrays: ArrayRecord) -> None:
        nonlocal last_table
        table = arrays["table"].numpy()
        say(f"Round {round} had {np.flatnonzero(table != last_table).tolist()}.")
        last_table = table
        if round < ROUNDS:
            _wait_for_nodes(grid, CLIENTS)

    with reporting() as say:
        strategy = FSL(tables=["table"], fraction_evaluate=0)
        strategy.start(grid, initial, ROUNDS, timeout=TIMEOUT, evaluate_fn=after_round)


@querying.main()
def query(grid: Grid, context: Context) -> None:
    """Sends one message to the one client that is left."""
    with reporting():
        [node] = _wait_for_nodes(grid, count=1)
        message = Message(RecordDict(), node, MessageType.QUERY)
        [reply] = WrappedGrid(grid).send_and_receive([message], timeout=TIMEOUT)
        assert reply.has_content()


def _wait_for_nodes(grid: Grid, count: int) -> list[int]:
    while len(nodes := list(grid.get_node_ids())) < count:
        time.sleep(_POLL_SECONDS)
    return nodes
