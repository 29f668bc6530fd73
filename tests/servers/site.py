"""A federation whose databases are servers on loopback, made with the operators' commands."""

import socket
import sys
import threading
from contextlib import closing

from experiments.certificates import write_certificate
from flwr_fsl import FSL, LocalGrid, open_sealed
from flwr_fsl.cli.main import main
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.servers import listener
from flwr_fsl.servers.link import Link, trusting
from flwr_fsl.servers.service import DatabaseService
from tests.apps import client_app, initial

CLIENTS = [f"client-{index}" for index in range(4)]


def reserve_port():
    """Keep a port from being handed to another test while its server is down.

    The socket never listens, so connections are still refused. Only Linux lets a server bind
    beside it.
    """
    reservation = socket.socket()
    if sys.platform == "linux":
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind(("127.0.0.1", 0))
    return reservation


class Site:
    """Its servers run in threads."""

    def __init__(self, path, *overrides, count=4, tls=False):
        self.path, self.file, self.tls, self._running = path, path / "federation.toml", tls, {}
        self._reservations = [reserve_port() for _ in range(count)]
        ports = [reservation.getsockname()[1] for reservation in self._reservations]
        self._sockets = [listener.listen("127.0.0.1", port) for port in ports]
        self.ports = [own.getsockname()[1] for own in self._sockets]
        write_certificate(path)
        names = ["owner", "coordinator", *(f"database-{i}" for i in range(count)), *CLIENTS]
        assert main(["keygen", *(str(path / f"{n}.key") for n in [*names, "stranger"])]) == 0
        members = [f"--{name.partition('-')[0]}={path / name}.pub" for name in names]
        members += [f"--address={self.address(index)}" for index in range(count)]
        assert main(["federation", "create", "-o", str(self.file), *members, *overrides]) == 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for stop, _ in self._running.values():
            stop.set()
        for index in range(len(self.ports)):
            self.stop(index)
        for reservation in self._reservations:
            reservation.close()

    def address(self, index):
        return f"{'https' if self.tls else 'http'}://127.0.0.1:{self.ports[index]}"

    def start(self, *indices, name=None, federation=None, **options):
        for index in indices or range(len(self.ports)):
            own = self.path / (name or f"database-{index}")
            key, store = own.with_suffix(".key"), own.with_suffix(".sqlite")
            service = DatabaseService(key, federation or self.file, store)
            if self._sockets[index].fileno() < 0:
                self._sockets[index] = listener.listen("127.0.0.1", self.ports[index])
            tls = listener.tls_context(self.path / "tls.pem", self.path / "tls.key")
            server = listener.Listener(
                service, self._sockets[index], tls if self.tls else None, **options
            )
            stop = threading.Event()
            self._running[index] = stop, threading.Thread(target=server.run, args=[stop])
            self._running[index][1].start()
        return self

    def stop(self, index):
        if index in self._running:
            stop, thread = self._running.pop(index)
            stop.set()
            thread.join()
        self._sockets[index].close()

    def link(self, index=0, key="coordinator", address=None):
        public = Federation.load(self.file).databases[index]
        private = keys.load_private(self.path / f"{key}.key")
        return Link(
            address or self.address(index), public, private, trusting(self.path / "tls.pem")
        )

    def connect(self, index=0):
        return socket.create_connection(("127.0.0.1", self.ports[index]), timeout=20)

    def send(self, data, index=0):
        """All that the server answers to these bytes."""
        answer = b""
        with closing(self.connect(index)) as connection:
            try:
                connection.sendall(data)
                while piece := connection.recv(2**16):
                    answer += piece
            except ConnectionError:
                pass
        return answer

    def client_configs(self):
        return [
            {
                "partition-id": index,
                "fsl-federation": str(self.file),
                "fsl-key": str(self.path / f"{name}.key"),
                "fsl-state": str(self.path / name),
            }
            for index, name in enumerate(CLIENTS)
        ]

    def train(self, rounds=1, timeout=60, grid=None, arrays=None, **options):
        usual = {
            "federation": self.file,
            "coordinator_key": self.path / "coordinator.key",
            "root_certificates": self.path / "tls.pem",
            "directory": self.path / "run",
            "connect_timeout": 0,
            "resume": True,
        }
        self.strategy = FSL(tables=["table"], fraction_evaluate=0, **usual | options)
        grid = grid or LocalGrid(client_app(), self.client_configs())
        self.strategy.start(grid, arrays or initial(), rounds, timeout)
        owner = self.path / "owner.key"
        return open_sealed(self.path / "run/model.sealed", key=owner, federation=self.file)

    def status(self):
        files = ["--key", "coordinator.key", "--root-certificates", "tls.pem"]
        options = [word if word[0] == "-" else str(self.path / word) for word in files]
        return main(["status", "--federation", str(self.file), *options])
