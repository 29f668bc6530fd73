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

import psutil

from experiments.common import FLWR_FSL
from tests.servers.site import Site

MOST_MB, SECONDS = 300, 30
HEAD = b"POST /database HTTP/1.1\r\nhost: a\r\n"
JUNK = [
    (False, b""),
    (False, b"\x16\x03\x01\x3f\xff" + bytes(16_000)),
    (True, HEAD + b"a: " + b"a" * 16_000),
    (True, HEAD + b"content-length: 1000000000\r\n\r\n" + bytes(2**20)),
]


def pester(site: Site, tls: ssl.SSLContext, number: int, done: threading.Event) -> None:
    shakes_hands, junk = JUNK[number % len(JUNK)]
    while not done.is_set():
        with suppress(OSError), ExitStack() as stack:
            connection = stack.enter_context(site.connect())
            if shakes_hands:
                connection = stack.enter_context(
                    tls.wrap_socket(connection, server_hostname="127.0.0.1")
                )
            connection.sendall(junk)
            while connection.recv(2**16):
                pass
        done.wait(0.5 * len(junk) / 2**20)  # Or those that are refused at once would take the CPU.


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=int, default=200)
    count, done, starts, servers = parser.parse_args().connections, threading.Event(), [], []
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        site = Site(Path(scratch), tls=True)
        for index in range(4):
            site.stop(index)
            command = [*FLWR_FSL, "serve", f"--key=database-{index}.key", f"--store={index}.sqlite"]
            command += [
                "--federation=federation.toml",
                "--tls-certificate=tls.pem",
                "--tls-key=tls.key",
            ]
            began = time.perf_counter()
            server = subprocess.Popen(command, cwd=scratch, stderr=subprocess.PIPE)
            stack.enter_context(server)
            stack.callback(server.terminate)
            server.stderr.readline()
            starts.append(time.perf_counter() - began)
            servers.append(psutil.Process(server.pid))
        stack.callback(done.set)
        idle, memory, held = servers[0].memory_info().rss / 1e6, [], []

        def sample() -> None:
            while not done.wait(0.05):
                memory.append(servers[0].memory_info().rss / 1e6)

        threading.Thread(target=sample, daemon=True).start()

        def watch(report: object) -> bool:
            held.append(len(servers[0].net_connections()) - 1)
            return time.perf_counter() - began > SECONDS

        tls, began = ssl.create_default_context(cafile=site.path / "tls.pem"), time.perf_counter()
        # A quarter of them are refused at once, and so hold nothing.
        for number in range(count * len(JUNK) // (len(JUNK) - 1)):
            threading.Thread(target=pester, args=(site, tls, number, done), daemon=True).start()
        site.train(10**6, callback=watch)
    lost = site.strategy.events["database_dropouts"]
    print(
        f"A server starts in {min(starts):.2f} to {max(starts):.2f} s, and takes {idle:.0f} MB. "
        f"With up to {max(held)} connections open it took at most {max(memory):.0f} MB, while "
        f"{len(held)} rounds ended, with {lost} drop-outs of a database."
    )
    return int(bool(lost) or max(memory) >= MOST_MB or max(held) < count)


if __name__ == "__main__":
    sys.exit(main())
