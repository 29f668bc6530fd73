"""Measures what idle clients cost a SuperLink, and how soon they answer.

    python -m experiments.idle_clients [--clients 50] [--seconds 30]

The clients are the loops of `flwr-fsl client`, each in a thread with a key and a TLS connection of
its own. They register themselves, and the SuperLink checks each call's signature all the same.
After the idle spell, a run's ServerApp times empty messages to one client at a time.
"""

import argparse
import json
import logging
import random
import statistics
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Context, Message, MessageType, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from experiments.common import markdown
from experiments.loopback import Loopback, process_of
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.results.log_stream import reporting
from flwr_fsl.flower.client.fleet import Fleet
from flwr_fsl.flower.client.gate import Gate
from flwr_fsl.flower.client.membership import Membership
from flwr_fsl.flower.client.message_loop import MessageLoop
from flwr_fsl.flower.client.node_id_file import NodeIdFile
from flwr_fsl.flower.client.pace import PAUSE_BETWEEN_RUNS
from flwr_fsl.flower.client.patience import Patience
from flwr_fsl.flower.server.exchange import GridExchange

MOST_CORES = 0.25
TIMED_CLIENTS = 20
# Within the run, a client's next message comes up to so many seconds after its last reply.
LONGEST_GAP = 2.0
TIMEOUT = 30

client_app = ClientApp()
server_app = ServerApp()


@client_app.query()
def answer(message: Message, context: Context) -> Message:
    return Message(RecordDict(), reply_to=message)


@server_app.main()
def time_messages(grid: Grid, context: Context) -> None:
    """Write each exchange's seconds to the file that the run config names."""
    exchange = GridExchange(grid, TIMEOUT)

    def seconds_for(node: int) -> float:
        began = time.monotonic()
        replies = exchange.exchange([Message(RecordDict(), node, MessageType.QUERY)])
        assert replies[node].has_content()
        return time.monotonic() - began

    with reporting():
        gaps = random.Random(0)
        first = []
        later = []
        for node in list(grid.get_node_ids())[:TIMED_CLIENTS]:
            first.append(seconds_for(node))
            time.sleep(gaps.uniform(0, LONGEST_GAP))
            later.append(seconds_for(node))
        times = {"A client's first, after the idle spell": first, "Its next in that run": later}
        Path(str(context.run_config["output"])).write_text(json.dumps(times))


def start_client(loopback: Loopback, stop: threading.Event) -> threading.Thread:
    fleet = Fleet(
        f"127.0.0.1:{loopback.port}",
        ec.generate_private_key(ec.SECP384R1()),
        insecure=False,
        root_certificates=(loopback.folder / "tls.pem").read_bytes(),
    )
    patience = Patience(stop)
    membership = Membership(fleet, patience, NodeIdFile(), registers_itself=True)
    loop = MessageLoop(fleet, membership, patience, Gate(client_app, {}), node_config={})
    thread = threading.Thread(target=loop.run, args=(stop,), daemon=True)
    thread.start()
    return thread


def cores_used(process: psutil.Process, seconds: float) -> float:
    process.cpu_percent()
    time.sleep(seconds)
    return process.cpu_percent() / 100


def answer_times(loopback: Loopback) -> dict[str, list[float]]:
    output = loopback.folder / "times.json"
    connection = flower_cli.Connection("loopback", loopback.env, deployed=True)
    apps = ["experiments.idle_clients:server_app", "experiments.idle_clients:client_app"]
    with flower_cli.thin_app(*apps, {"output": str(output)}) as app:
        flower_cli.flwr_run(app, connection, options=[], say=print, log=[])
    return json.loads(output.read_text())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=30, help="the length of the idle spell")
    arguments = parser.parse_args()
    logging.getLogger("flwr").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        loopback = Loopback(Path(scratch), stack, superlink_options=())
        stop = threading.Event()
        threads = []
        for _ in range(arguments.clients):
            threads.append(start_client(loopback, stop))
            # Clients on different machines do not poll in step.
            time.sleep(PAUSE_BETWEEN_RUNS / arguments.clients)
        have_joined = loopback.wait_for_log("superlink", "Activated node_id", arguments.clients)

        cores = cores_used(process_of(loopback.superlink), arguments.seconds)
        print(f"With {arguments.clients} idle clients, the SuperLink takes {cores:.3f} of a core.")
        rows = [["Seconds for a message and its reply", "Median", "Most"]]
        for name, seconds in answer_times(loopback).items():
            rows.append([name, f"{statistics.median(seconds):.2f}", f"{max(seconds):.2f}"])
        print(markdown(rows))

        have_lasted = all(thread.is_alive() for thread in threads)
        stop.set()
        for thread in threads:
            thread.join()
        checks = {
            "every client was connected": have_joined and have_lasted,
            f"they took at most {MOST_CORES} of a core": cores <= MOST_CORES,
        }
        return loopback.report(checks)


if __name__ == "__main__":
    sys.exit(main())
