"""What the strategy and the mod put in Flower's messages."""

from typing import TypeVar

import msgspec
from flwr.app import Array, ArrayRecord, RecordDict

from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import Address, Blob, Index, Request, Status
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.submodels.layout import Layout

RECORD = "flwr-fsl"
PRIVATE_RECORD = "flwr-fsl-private"
CONFIG_RECORD = "flwr-fsl-config"
APP_RECORDS = "flwr-fsl-app/"  # before the names of further records for the handler
# In a client's reply, about its private parameters:
AFRESH_RECORD = "flwr-fsl-afresh"  # it has lost them
KEPT_RECORD = "flwr-fsl-kept"  # it goes on from those of an earlier start()
RESET_RECORD = "flwr-fsl-reset"  # it has dropped those of an earlier start()

# Error codes that Flower does not use.
REFUSED = 1000
RESTARTED = 1001  # the node is no longer the party that it greeted as

T = TypeVar("T")


class RunSettings(msgspec.Struct, frozen=True):
    """How the coordinator means to run. A node with a federation file holds it to that."""

    parameters: Parameters
    sealed: bool
    directory: str | None  # the run's; simulated nodes keep their files in it
    database_nodes: bool = False


class HandlerSettings(msgspec.Struct, frozen=True):
    """How a client's handlers are called."""

    layout: Layout
    arrays_key: str
    config_key: str
    weight_key: str
    in_pieces: bool
    follows: tuple[Address, ...] = ()  # the earlier models whose result this one starts from


class Call(msgspec.Struct, frozen=True):
    """Without a request it asks for a `Greeting`. Without settings too, only databases answer."""

    run_settings: RunSettings | None = None
    request: Request | None = None
    handler_settings: HandlerSettings | None = None
    challenger: Address | None = None  # the key to which a greeting proves its own
    trained: int = 0  # the last committed round that this client trained in
    resumed: int = 0  # the last round that was committed before this session
    address: Address | None = None  # whom the request is for
    selected: Blob | None = None  # with privacy, the run's rows. A write has them in its plan


class Greeting(msgspec.Struct, frozen=True):
    address: Address
    partition: int | None = None
    database: Index | None = None
    key: Address | None = None
    status: Status | None = None
    proof: bytes = b""
    declares_rows: bool = False


def pack(message: object) -> RecordDict:
    """Frames go in as arrays, which Flower moves in chunks and stores once for all users."""
    frames = {
        str(index): Array("uint8", (len(frame),), "bytes", frame)
        for index, frame in enumerate(wire.encode(message))
    }
    return RecordDict({RECORD: ArrayRecord(frames)})


def unpack(content: RecordDict, kind: type[T]) -> T:
    record = content.array_records.get(RECORD, ArrayRecord())
    try:
        frames = [record[str(index)].data for index in range(len(record))]
    except KeyError:
        raise wire.MalformedError("The message lacks a frame.") from None
    return wire.decode(frames, kind)
