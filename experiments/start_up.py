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
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from flwr_fsl import FSL, FSLMod
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.results.log_stream import reporting

server = ServerApp()
client = ClientApp(mods=[FSLMod(examples=lambda *_: 1)])


@client.query()
def echo(message, context):
    return Message(RecordDict(), reply_to=message)


@client.train()
def train(message, context):
    content = {"arrays": message.content["arrays"], "metrics": MetricRecord({"num-examples": 1})}
    return Message(RecordDict(content), reply_to=message)


@server.main()
def measure(grid, context):
    nodes, sampled, began = (
        float(context.run_config[key]) for key in ("nodes", "sampled", "began")
    )
    with reporting() as say:
        while len(ids := list(grid.get_node_ids())) < nodes:
            time.sleep(0.2)
        say(f"Flower has registered all nodes after {time.time() - began:.0f} s.")
        start = time.time()
        grid.send_and_receive([Message(RecordDict(), n, "query") for n in ids[: int(sampled)]])
        say(f"An empty exchange with {sampled:g} of them takes {time.time() - start:.0f} s.")
        strategy = FSL(fraction_train=1e-9, min_train_nodes=int(sampled), fraction_evaluate=0)
        start = time.time()
        strategy.start(grid, ArrayRecord([np.zeros(4, np.float32)]), 1)
        steps = sum(strategy.costs[1]["seconds_by_step"].values())
        say(f"FSL takes {time.time() - start - steps:.0f} s to start, {steps:.0f} s for round 1.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=29_858)
    parser.add_argument("--sampled", type=int, default=100)
    arguments = parser.parse_args()
    config = {key: str(value) for key, value in (vars(arguments) | {"began": time.time()}).items()}
    os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])
    size = f"num-supernodes={arguments.nodes} client-resources-num-cpus=1"
    apps = "experiments.start_up:server", "experiments.start_up:client"
    with flower_cli.thin_app(*apps, config) as app, flower_cli.simulation() as connection:
        flower_cli.flwr_run(app, connection, ["--federation-config", size], print, [])


if __name__ == "__main__":
    main()
