"""The packed clients' states, of which the ServerApp has only the latest in its memory."""

import sqlite3

# The states in memory take at most so many bytes, which is enough for a round of 1,000 clients.
MEMORY_BYTES = 64 * 2**20
# With this name, SQLite makes a file that no other process can open, and that goes when it closes.
_TEMPORARY_DATABASE = ""


class States:
    """Each client's encoded state, by partition. One that has had no message has no bytes.

    A client's state holds its last increments, so all of them together grow with the clients.
    """

    def __init__(self) -> None:
        self._latest: dict[int, bytes] = {}  # the oldest first
        self._bytes = 0
        self._file: sqlite3.Connection | None = None

    def get(self, partition: int) -> bytes:
        if partition in self._latest:
            return self._latest[partition]
        if self._file is None:
            return b""
        query = "SELECT state FROM states WHERE client = ?"
        found = self._file.execute(query, (partition,)).fetchone()
        return b"" if found is None else bytes(found[0])

    def put(self, partition: int, state: bytes) -> None:
        self._bytes += len(state) - len(self._latest.pop(partition, b""))
        self._latest[partition] = state
        if self._bytes > MEMORY_BYTES:
            self._move_oldest_to_file()

    def _move_oldest_to_file(self) -> None:
        """Free a quarter of the memory at once, since one large transaction is quickest."""
        if self._file is None:
            self._file = sqlite3.connect(_TEMPORARY_DATABASE, check_same_thread=False)
            self._file.execute("PRAGMA page_size = 16384")
            self._file.execute("PRAGMA journal_mode = OFF")
            self._file.execute("CREATE TABLE states (client INTEGER PRIMARY KEY, state BLOB)")
        with self._file:
            for partition in list(self._latest):
                if self._bytes <= MEMORY_BYTES * 3 // 4:
                    break
                state = self._latest[partition]
                self._file.execute("REPLACE INTO states VALUES (?, ?)", (partition, state))
                del self._latest[partition]
                self._bytes -= len(state)
