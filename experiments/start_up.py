"""The start of a run with very many nodes in Flower's simulation, beside Flower's own floor.

    python -m experiments.start_up [--nodes 29858] [--sampled 100]

The floor is the time until all nodes are registered, and one exchange of empty messages with a
sample of them. FSL then trains one round of a trivial app on such a sample, without a seed.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flwr_fsl import FSL, FSLMod
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.results.log_stream import reporting

POLL_SECONDS = 0.2

server = ServerApp()
client = ClientApp(mods=[FSLMod(examples=lambda *_: 1)])


@client.query()
def echo(message: Message, context: Context) -> Message:
    return Message(RecordDict(), reply_to=message)


@client.train()
def train(message: Message, context: Context) -> Message:
    """Send the arrays back unchanged, so that training takes no time."""
    content = {"arrays": message.content["arrays"], "metrics": MetricRecord({"num-examples": 1})}
    return Message(RecordDict(content), reply_to=message)


@server.main()
def measure(grid: Grid, context: Context) -> None:
    nodes = int(context.run_config["nodes"])
    sampled = int(context.run_config["sampled"])
    began = float(context.run_config["began"])
    with reporting() as say:
        node_ids = wait_for_nodes(grid, nodes)
        say(f"Flower has registered all nodes after {time.time() - began:.0f} s.")
        exchange_seconds = time_empty_exchange(grid, node_ids[:sampled])
        say(f"An empty exchange with {sampled:g} of them takes {exchange_seconds:.0f} s.")
        start_seconds, round_seconds = time_fsl(grid, sampled)
        say(f"FSL takes {start_seconds:.0f} s to start, {round_seconds:.0f} s for round 1.")


def wait_for_nodes(grid: Grid, count: int) -> list[int]:
    while True:
        node_ids = list(grid.get_node_ids())
        if len(node_ids) >= count:
            return node_ids
        time.sleep(POLL_SECONDS)


def time_empty_exchange(grid: Grid, node_ids: list[int]) -> float:
    start = time.time()
    grid.send_and_receive([Message(RecordDict(), node_id, "query") for node_id in node_ids])
    return time.time() - start


def time_fsl(grid: Grid, sampled: int) -> tuple[float, float]:
    """The seconds that FSL takes to start, and those of its first round."""
    # With so small a fraction, the minimum alone decides how many nodes are sampled.
    strategy = FSL(fraction_train=1e-9, min_train_nodes=sampled, fraction_evaluate=0)
    tiny_model = ArrayRecord([np.zeros(4, np.float32)])
    start = time.time()
    strategy.start(grid, tiny_model, num_rounds=1)
    total_seconds = time.time() - start
    round_seconds = sum(strategy.costs[1]["seconds_by_step"].values())
    return total_seconds - round_seconds, round_seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=29_858)
    parser.add_argument("--sampled", type=int, default=100)
    arguments = parser.parse_args()
    config = {
        "nodes": str(arguments.nodes),
        "sampled": str(arguments.sampled),
        "began": str(time.time()),
    }
    # Flower's processes import the two apps from this module.
    os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])
    server_app = "experiments.start_up:server"
    client_app = "experiments.start_up:client"
    size = f"num-supernodes={arguments.nodes} client-resources-num-cpus=1"
    with (
        flower_cli.thin_app(server_app, client_app, config) as app,
        flower_cli.simulation() as connection,
    ):
        flower_cli.flwr_run(app, connection, ["--federation-config", size], say=print, log=[])


if __name__ == "__main__":
    main()
