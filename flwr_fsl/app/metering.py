"""Measures what strategies cost: serialised bytes by node, and the peak of memory."""

import threading
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress

import psutil
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.serverapp import Grid

from flwr_fsl.flower import internals
from flwr_fsl.flower.grids import PollingGrid

_LARGE = 4096


def message_bytes(message: Message) -> int:
    """The size of Flower's protobuf form, found without copying the large values into it."""
    if message.has_error():
        return int(internals.message_to_proto(message).ByteSize())
    skeleton, payload = RecordDict(), 0
    for name, record in message.content.items():
        if isinstance(record, ArrayRecord):
            payload += sum(len(array.data) for array in record.values())
            record = ArrayRecord(
                {k: Array(a.dtype, a.shape, a.stype, b"") for k, a in record.items()}
            )
        elif isinstance(record, ConfigRecord):
            record = ConfigRecord(dict(record))
            for key, value in list(record.items()):
                parts = (
                    [part for part in value if isinstance(part, bytes)]
                    if isinstance(value, list)
                    else []
                )
                if (size := sum(map(len, parts))) > _LARGE:
                    payload += size
                    record[key] = [b""] * len(parts)
        skeleton[name] = record
    bare = Message(metadata=message.metadata, content=skeleton)  # type: ignore[call-overload]
    return payload + int(internals.message_to_proto(bare).ByteSize())


class MeteredGrid(PollingGrid):
    """Shows only some of another Grid's nodes, and counts their traffic in both directions.

    Through it, the baselines wait for replies in the same way as FSL.
    """

    def __init__(self, grid: Grid, nodes: Collection[int] | None) -> None:
        super().__init__(grid.run)
        self._grid, self._nodes = grid, nodes
        self.traffic: Counter[int] = Counter()

    def get_node_ids(self) -> list[int]:
        return [n for n in self._grid.get_node_ids() if self._nodes is None or n in self._nodes]

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        messages = list(messages)
        ids = self._grid.push_messages(messages)
        for message in messages:
            self.traffic[message.metadata.dst_node_id] += message_bytes(message)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        replies = list(self._grid.pull_messages(message_ids))
        for reply in replies:
            self.traffic[reply.metadata.src_node_id] += message_bytes(reply)
        return replies


class MemoryWatch(threading.Thread):
    """Samples the resident megabytes of this process, and of its largest simulation worker."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._done = threading.Event()
        self.peak = self.worker_peak = 0.0

    def __enter__(self) -> "MemoryWatch":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self.join()

    @staticmethod
    def now() -> float:
        return psutil.Process().memory_info().rss / 1e6

    def run(self) -> None:
        workers = []
        with suppress(psutil.Error):
            children = psutil.Process().children(recursive=True)
            workers = [child for child in children if "ClientApp" in "".join(child.cmdline())]
        while True:
            self.peak = max(self.peak, self.now())
            with suppress(psutil.Error):
                sizes = [worker.memory_info().rss / 1e6 for worker in workers]
                self.worker_peak = max([self.worker_peak, *sizes])
            if self._done.wait(0.05):
                return
