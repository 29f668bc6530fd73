"""A TCP relay on loopback, which stands for one client's line to the SuperLink."""

import socket
import threading
import time
from contextlib import suppress

LOOPBACK = "127.0.0.1"
_PIECE_BYTES = 2**15
_BITS_PER_BYTE = 8
# A thread wakes a little late from each sleep. The line may make up for so many seconds of that.
_SLACK_SECONDS = 0.005


class _Direction:
    """One direction of the line, which all its connections share."""

    def __init__(self, bits_per_second: float) -> None:
        self._bits_per_second = bits_per_second
        self._lock = threading.Lock()
        self._free_at = 0.0

    def carry(self, size: int) -> None:
        """Return when so many bytes have passed, after all that came before them."""
        with self._lock:
            start = max(self._free_at, time.monotonic() - _SLACK_SECONDS)
            arrival = start + size * _BITS_PER_BYTE / self._bits_per_second
            self._free_at = arrival
        time.sleep(max(0, arrival - time.monotonic()))


class Relay:
    """Passes connections from its own `port` to `target_port`, at a limited rate each way."""

    def __init__(self, target_port: int, bits_per_second: float = float("inf")) -> None:
        self._target_port = target_port
        self._up = _Direction(bits_per_second)
        self._down = _Direction(bits_per_second)
        self._sockets: list[socket.socket] = []
        self._is_cut = False
        self._listening = socket.create_server((LOOPBACK, 0))
        _, self.port = self._listening.getsockname()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self) -> None:
        """Break every connection, and each new one until `mend` is called."""
        self._is_cut = True
        while self._sockets:
            _hang_up(self._sockets.pop())

    def mend(self) -> None:
        self._is_cut = False

    def close(self) -> None:
        _hang_up(self._listening)
        self.cut()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                near, _ = self._listening.accept()
                self._connect(near)

    def _connect(self, near: socket.socket) -> None:
        far = socket.socket()
        if self._is_cut or far.connect_ex((LOOPBACK, self._target_port)) != 0:
            near.close()
            far.close()
            return
        for end in near, far:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sockets.append(end)
        threading.Thread(target=_pump, args=(near, far, self._up), daemon=True).start()
        threading.Thread(target=_pump, args=(far, near, self._down), daemon=True).start()


def _pump(source: socket.socket, sink: socket.socket, direction: _Direction) -> None:
    with suppress(OSError):
        while piece := source.recv(_PIECE_BYTES):
            direction.carry(len(piece))
            sink.sendall(piece)
    _hang_up(source)
    _hang_up(sink)


def _hang_up(end: socket.socket) -> None:
    """Close a socket, and wake any thread that waits on it."""
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
