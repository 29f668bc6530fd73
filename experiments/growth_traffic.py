"""The bytes that it takes to add rows to a stored table, beside those of sharing it anew.

    python -m experiments.growth_traffic --rows 1000000 --added 1000

It counts every request to a database and every reply, as they go on the wire. A growth's count
includes the checks of the stores before and after it. It fails unless that is under 1%.
"""

import argparse
import sys
from collections.abc import Mapping
from typing import NamedTuple

from flwr_fsl.coding.field import Symbols
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import COORDINATOR, Request, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.sandbox.network import Sandbox

TARGET = 0.01
# A row of dense values follows the table, so that the growth changes its number.
_DENSE = Segment(rows=1, width=100)


class Traffic(NamedTuple):
    sharing_anew: int
    growing: int


class CountingNetwork:
    def __init__(self, sandbox: Sandbox) -> None:
        self._sandbox = sandbox
        self.bytes = 0

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        result = self._sandbox.exchange(requests)
        # The transcript would keep a copy of every share.
        self._sandbox.transcript.clear()
        for message in [*requests.values(), *result.replies.values()]:
            self.bytes += sum(map(len, wire.encode(message)))
        return result

    def pause(self, seconds: float) -> None:
        """No party is ever away."""


def measure(rows: int, added: int, width: int) -> Traffic:
    """Share a table of the final size, and on other databases grow a shorter one to that size."""
    return Traffic(_sharing_bytes(rows + added, width), _growing_bytes(rows, added, width))


def _sharing_bytes(rows: int, width: int) -> int:
    sandbox = _empty_sandbox(rows, width)
    network = CountingNetwork(sandbox)
    sandbox.coordinator(network).share(_zeros, COORDINATOR)
    return network.bytes


def _growing_bytes(rows: int, added: int, width: int) -> int:
    sandbox = _empty_sandbox(rows, width)
    sandbox.coordinator(CountingNetwork(sandbox)).share(_zeros, COORDINATOR)

    network = CountingNetwork(sandbox)
    coordinator = sandbox.coordinator(network)
    coordinator.settle(carriers=[], scan=True)
    coordinator.grow([rows + added, _DENSE.rows], _zeros, COORDINATOR)
    coordinator.settle(carriers=[])
    if not all(map(coordinator.roster.is_current, coordinator.roster.everyone)):
        raise AssertionError("a database lacks the new rows")
    return network.bytes


def _empty_sandbox(rows: int, width: int) -> Sandbox:
    return Sandbox(Setup("model", Parameters.resolve(), (Segment(rows, width), _DENSE)), workers={})


def _zeros(batch: Batch) -> Symbols:
    """Shares are as long whatever the values are."""
    return batch.field.zeros(batch.size)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--added", type=int, default=1000)
    parser.add_argument("--width", type=int, default=32)
    arguments = parser.parse_args()
    traffic = measure(arguments.rows, arguments.added, arguments.width)
    fraction = traffic.growing / traffic.sharing_anew
    print(f"Sharing anew: {traffic.sharing_anew:,} bytes")
    print(f"Growing: {traffic.growing:,} bytes, or {fraction:.3%} of that")
    return 0 if fraction < TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
