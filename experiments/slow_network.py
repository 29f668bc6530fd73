"""Times FSL and FedAvg on Gowalla's table, with each client on a slow line.

    python -m experiments.slow_network [--clients 8] [--mbit 20] [KEY=VALUE ...]

The clients run `flwr-fsl client`, each through a relay of its own that limits both directions. The
SuperLink and the four database servers have TLS, and reach each other at loopback's speed.
"""

import argparse
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from experiments.common import markdown
from experiments.federation import Federation, time_both_strategies
from experiments.loopback import Loopback
from experiments.relay import Relay
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.launch.supervisor import Supervised

BITS_PER_MBIT = 10**6
BYTES_PER_KB = 1000
EXPERIMENT = [
    "experiment=gowalla",
    "supernodes=null",
    "clients_per_round=null",
    "eval_every=0",
    "rounds=6",
]


def report(summaries: dict[str, dict]) -> None:
    rows = [["", "Seconds a round", "kB per client and round"]]
    for strategy, title in {"fsl": "FSL", "fedavg": "FedAvg"}.items():
        summary = summaries[strategy]
        kilobytes = summary["bytes_per_client"] / BYTES_PER_KB
        rows.append([title, f"{summary['seconds_per_round']:.2f}", f"{kilobytes:,.0f}"])
    print(markdown(rows))
    speed_up = summaries["fedavg"]["seconds_per_round"] / summaries["fsl"]["seconds_per_round"]
    print(f"FSL is {speed_up:.2f} times as fast as FedAvg.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=8)
    parser.add_argument("--mbit", type=float, default=20, help="each line's Mbit/s, each way")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    arguments = parser.parse_args()
    experiment = [*EXPERIMENT, f"clients={arguments.clients}", *arguments.overrides]
    # The parties are kept offline, so the data must be in the cache before they start.
    load_dataset(configuration.load(experiment))

    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        loopback = Loopback(Path(scratch), stack)

        def start_behind_relay(name: str, config: str) -> Supervised:
            relay = Relay(loopback.port, arguments.mbit * BITS_PER_MBIT)
            stack.enter_context(closing(relay))
            return loopback.client(name, config, port=relay.port, settings=experiment)

        federation = Federation(loopback, "servers", arguments.clients, pinned=experiment)
        summaries = time_both_strategies(federation, "slow", experiment, start_behind_relay)
        have_finished = "fsl" in summaries and "fedavg" in summaries
        if have_finished:
            report(summaries)
        return loopback.report({"both runs finished": have_finished})


if __name__ == "__main__":
    sys.exit(main())
