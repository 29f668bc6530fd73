"""A database server's start, and its memory while junk connections are held open to it.

    python -m experiments.junk_connections [--connections 200]

It starts four servers with TLS on loopback, and trains in this process. Meanwhile it keeps so many
connections open to the first, and opens a new one for each that is dropped. They are silent, stop
in the handshake or the headers, or push a body. It exits with 0 if every round ends with all four
databases, and that server stays below 300 MB.
"""

import argparse
import ssl
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from experiments.common import FLWR_FSL
from tests.servers.site import Site

DATABASES = 4
MOST_MB = 300
# Training ends after this many seconds, long before its last round.
SECONDS = 30
ENDLESS_ROUNDS = 10**6
SECONDS_BETWEEN_SAMPLES = 0.05
MIB = 2**20
# A sender pauses in proportion to what it sent. Otherwise, those that are refused at once would
# connect so often that they took the CPU.
PAUSE_SECONDS_PER_MIB = 0.5


class Junk(NamedTuple):
    """What a connection sends before it falls silent, and whether it completes TLS first."""

    data: bytes
    shakes_hands: bool


HEAD = b"POST /database HTTP/1.1\r\nhost: a\r\n"
# This starts a TLS handshake record that announces 16,383 bytes.
HANDSHAKE_HEAD = b"\x16\x03\x01\x3f\xff"
JUNK = [
    Junk(b"", shakes_hands=False),
    Junk(HANDSHAKE_HEAD + bytes(16_000), shakes_hands=False),
    Junk(HEAD + b"a: " + b"a" * 16_000, shakes_hands=True),
    Junk(HEAD + b"content-length: 1000000000\r\n\r\n" + bytes(MIB), shakes_hands=True),
]


def start_server(index: int, folder: str, stack: ExitStack) -> tuple[psutil.Process, float]:
    """Start a database server that ends with `stack`. Returns it with the seconds that it took."""
    command = [
        *FLWR_FSL,
        "serve",
        f"--key=database-{index}.key",
        f"--store={index}.sqlite",
        "--federation=federation.toml",
        "--tls-certificate=tls.pem",
        "--tls-key=tls.key",
    ]
    began = time.perf_counter()
    server = subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE)
    stack.enter_context(server)
    stack.callback(server.terminate)
    # A server logs its first line once it is listening.
    server.stderr.readline()
    seconds = time.perf_counter() - began
    return psutil.Process(server.pid), seconds


def megabytes(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6


def sample_memory(process: psutil.Process, samples: list[float], done: threading.Event) -> None:
    while not done.wait(SECONDS_BETWEEN_SAMPLES):
        samples.append(megabytes(process))


def pester(site: Site, tls: ssl.SSLContext, junk: Junk, done: threading.Event) -> None:
    """Hold one junk connection open to the first database, and open another if it is dropped."""
    while not done.is_set():
        with suppress(OSError), ExitStack() as stack:
            connection = stack.enter_context(site.connect())
            if junk.shakes_hands:
                secured = tls.wrap_socket(connection, server_hostname="127.0.0.1")
                connection = stack.enter_context(secured)
            connection.sendall(junk.data)
            while connection.recv(2**16):
                pass
        done.wait(PAUSE_SECONDS_PER_MIB * len(junk.data) / MIB)


def train_while_pestered(
    site: Site, target: psutil.Process, connections: int, done: threading.Event
) -> list[int]:
    """Train for `SECONDS`, and return how many connections `target` had open after each round."""
    tls = ssl.create_default_context(cafile=site.path / "tls.pem")
    began = time.perf_counter()
    # The last kind of junk is refused at once and holds no connection, so more senders are needed.
    senders = connections * len(JUNK) // (len(JUNK) - 1)
    for number in range(senders):
        junk = JUNK[number % len(JUNK)]
        threading.Thread(target=pester, args=(site, tls, junk, done), daemon=True).start()
    open_by_round = []

    def count_and_stop_in_time(report: object) -> bool:
        # One of the server's sockets is the one that it listens on.
        open_by_round.append(len(target.net_connections()) - 1)
        return time.perf_counter() - began > SECONDS

    site.train(ENDLESS_ROUNDS, callback=count_and_stop_in_time)
    return open_by_round


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=int, default=200)
    connections = parser.parse_args().connections
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        site = Site(Path(scratch), tls=True)
        servers = []
        start_seconds = []
        for index in range(DATABASES):
            # The site runs its servers in this process, where their memory could not be measured.
            site.stop(index)
            server, seconds = start_server(index, scratch, stack)
            servers.append(server)
            start_seconds.append(seconds)
        target = servers[0]
        idle_mb = megabytes(target)

        done = threading.Event()
        stack.callback(done.set)
        memory_mb = []
        threading.Thread(target=sample_memory, args=(target, memory_mb, done), daemon=True).start()
        open_by_round = train_while_pestered(site, target, connections, done)

    dropouts = site.strategy.events["database_dropouts"]
    most_open = max(open_by_round)
    peak_mb = max(memory_mb)
    print(
        f"A server starts in {min(start_seconds):.2f} to {max(start_seconds):.2f} s, "
        f"and takes {idle_mb:.0f} MB. "
        f"With up to {most_open} connections open it took at most {peak_mb:.0f} MB, while "
        f"{len(open_by_round)} rounds ended, with {dropouts} drop-outs of a database."
    )
    passed = not dropouts and peak_mb < MOST_MB and most_open >= connections
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
