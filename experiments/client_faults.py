"""What `flwr-fsl client` outlives, and what it says when it cannot connect.

    python -m experiments.client_faults

Four clients train through a real SuperLink with TLS and node authentication. While one of them is
in its train handler, it gets `kill -9` in round 2, loses its connection in round 4, and gets
SIGTERM in round 5. Another then sees the SuperLink restart, and answers many runs.
"""

import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from experiments import counting_app
from experiments.certificates import write_certificate
from experiments.common import FLWR_FSL
from experiments.counting_app import BALLAST_BYTES, CLIENTS, HELD, release_file
from experiments.loopback import CONNECTED, Loopback, process_of, terminate, wait_until
from experiments.relay import Relay
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.launch.supervisor import Supervised
from flwr_fsl.flower.client.runs import RUNS_KEPT

CLIENT_APP = f"{counting_app.__name__}:client_app"
NAMES = [f"client-{index}" for index in range(CLIENTS)]
# Flower's own node may need a minute.
MOST_SECONDS_TO_REJOIN = 20
# This is the `flwr-fsl` command on a machine whose clock is an hour ahead.
WITH_FAST_CLOCK = """
import datetime, sys, time

true_time = time.time
time.time = lambda: true_time() + 3600

class Fast(datetime.datetime):
    @classmethod
    def now(cls, tz=None):
        return cls.fromtimestamp(time.time(), tz)

datetime.datetime = Fast
from flwr_fsl.cli.main import main
sys.exit(main())
"""


def start_client(loopback: Loopback, index: int, port: int | None = None) -> Supervised:
    name = NAMES[index]
    config = f'partition-id={index} fsl-state="{loopback.folder}/{name}"'
    return loopback.client(name, config, CLIENT_APP, port)


def run_app(loopback: Loopback, server_app: str, say: Callable[[str], None] = print) -> None:
    connection = flower_cli.Connection("loopback", loopback.env, deployed=True)
    with flower_cli.thin_app(f"{counting_app.__name__}:{server_app}", CLIENT_APP, {}) as app:
        flower_cli.flwr_run(app, connection, options=[], say=say, log=[])


def faults_in_rounds(loopback: Loopback, relay: Relay) -> dict[str, bool]:
    """Train while the held client meets a fault in each round. The others are running already."""
    name = NAMES[HELD]
    everyone = list(range(CLIENTS))
    the_others = [index for index in everyone if index != HELD]
    client = start_client(loopback, HELD, relay.port)
    said: list[str] = []
    run = threading.Thread(target=run_app, args=(loopback, "training", said.append), daemon=True)
    run.start()

    loopback.wait_for_log(name, "Round 2 is step")
    client.kill()
    killed_at = time.monotonic()
    client = start_client(loopback, HELD, relay.port)
    loopback.wait_for_log(name, CONNECTED, times=2)
    seconds_to_rejoin = time.monotonic() - killed_at
    print(f"The killed client was online again after {seconds_to_rejoin:.1f} s.")

    # The client misses round 3 too, whose union was found along with the write of round 2.
    loopback.wait_for_log(name, "Round 4 is step")
    relay.cut()
    release_file(loopback.folder, round=4).touch()
    has_noticed_the_cut = loopback.wait_for_log(name, "keeps trying")
    relay.mend()

    loopback.wait_for_log(name, "Round 5 is step")
    process_of(client).terminate()
    release_file(loopback.folder, round=5).touch()
    wait_until(lambda: not run.is_alive() and client.process.poll() is not None)
    print("\n".join(said))
    return {
        "the round went on without the killed client": f"Round 2 had {the_others}." in said,
        "the killed client rejoined quickly": seconds_to_rejoin < MOST_SECONDS_TO_REJOIN,
        "it went on from its saved state": "Round 4 is step 2." in loopback.log(name),
        "its reply outlived a broken connection": (
            has_noticed_the_cut and f"Round 4 had {everyone}." in said
        ),
        "on SIGTERM it finished its message": f"Round 5 had {everyone}." in said,
        "it then exited with 0": client.process.poll() == 0,
    }


def restart_and_many_runs(loopback: Loopback, client: Supervised) -> dict[str, bool]:
    """`client` is the only one that runs. A run that it does not answer raises an error."""
    process = process_of(client)
    loopback.superlink.kill()
    loopback.start_superlink()
    for _ in range(RUNS_KEPT + 1):
        run_app(loopback, "querying")
    memory_before = process.memory_info().rss
    for _ in range(RUNS_KEPT):
        run_app(loopback, "querying")
    growth = process.memory_info().rss - memory_before
    print(f"{RUNS_KEPT} more runs, with {BALLAST_BYTES:,} bytes of state each, added {growth:,}.")
    return {
        "a client outlived the SuperLink's restart": process.is_running(),
        "it did not grow over many runs": growth < 2 * BALLAST_BYTES,
    }


def refusals(loopback: Loopback) -> dict[str, bool]:
    """Start clients that cannot connect. Each has one thing wrong, and no retry."""

    def complaint(command: list[str], key: str, *more_options: str) -> str:
        options = [*loopback.connection_options(key, loopback.port), *more_options]
        options += ["--app", CLIENT_APP, "--max-retries=0"]
        done = loopback.call(*command, "client", *options, check=False)
        print(done.stderr, end="")
        return done.stderr if done.returncode else ""

    other_folder = loopback.folder / "other"
    other_folder.mkdir()
    write_certificate(other_folder)
    loopback.write_authentication_key("unregistered")
    registered = NAMES[HELD]
    of_clock = complaint([sys.executable, "-c", WITH_FAST_CLOCK], registered)
    of_certificate = complaint(FLWR_FSL, registered, "--root-certificates=other/tls.pem")
    of_key = complaint(FLWR_FSL, "unregistered")
    return {
        "a wrong clock is named": "s ahead of the SuperLink's" in of_clock,
        "a wrong certificate is named": "certificate is not trusted" in of_certificate,
        "an unregistered key is named": "key is not registered" in of_key,
    }


def main() -> int:
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        # Without a database, a restarted SuperLink would have forgotten the registered keys.
        options = ("--enable-supernode-auth", "--database=superlink.sqlite")
        loopback = Loopback(Path(scratch), stack, options)
        relay = stack.enter_context(closing(Relay(loopback.port)))
        others = [start_client(loopback, index) for index in range(CLIENTS) if index != HELD]
        checks = faults_in_rounds(loopback, relay)

        last_client = others.pop()
        checks["idle clients exit with 0 on SIGTERM"] = set(terminate(others)) == {0}
        checks |= restart_and_many_runs(loopback, last_client)
        checks |= refusals(loopback)
        return loopback.report(checks)


if __name__ == "__main__":
    sys.exit(main())
