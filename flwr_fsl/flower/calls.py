"""What the strategy and the mod put in Flower's messages."""

from typing import TypeAlias, TypeVar, cast

import msgspec
from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from flwr_fsl.errors import InputError
from flwr_fsl.flower.records import find_record
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import (
    Address,
    Blob,
    Index,
    Problem,
    ProblemKind,
    Reply,
    Request,
    Status,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.submodels.layout import Layout

# These are the names of the records in a message.
RECORD = "flwr-fsl"  # a `Call`, a `Greeting` or a `Reply`
PRIVATE_RECORD = "flwr-fsl-private"  # the values of the private arrays
CONFIG_RECORD = "flwr-fsl-config"  # the config for the handler
APP_RECORDS = "flwr-fsl-app/"  # the prefix of each further record for the handler

# A client adds one of these records to its reply, to say what became of its private arrays.
AFRESH_RECORD = "flwr-fsl-afresh"  # It has lost them.
KEPT_RECORD = "flwr-fsl-kept"  # It goes on from those of an earlier start().
RESET_RECORD = "flwr-fsl-reset"  # It has dropped those of an earlier start().
UNUSED_RECORD = "flwr-fsl-unused"  # It starts without an earlier run's state in its folder.

# The mod's error replies have these codes, which Flower itself does not use.
REFUSED = 1000  # The node will not take the call, and the error's reason says why.
RESTARTED = 1001  # The node is no longer the party that its greeting named.

# A packed message of at most this size may travel under this key of a config record.
_MOST_INLINED_BYTES = 2**19
_INLINED_KEY = "frames"

T = TypeVar("T")
ConfigValue: TypeAlias = bool | int | float | str


class RunSettings(msgspec.Struct, frozen=True, omit_defaults=True):
    """How the coordinator means to run. A node with a federation file holds it to that."""

    parameters: Parameters
    sealed: bool  # whether envelopes are sealed
    directory: str | None  # the run's folder, in which simulated nodes keep their files
    database_nodes: bool = False  # whether the databases are SuperNodes
    # In a deployment, the ServerApp's `run_config`. `flwr-fsl client` compares its own with it.
    run_config: tuple[tuple[str, ConfigValue], ...] = ()


class HandlerSettings(msgspec.Struct, frozen=True):
    """How a client's handlers are called."""

    layout: Layout
    arrays_key: str
    config_key: str
    weight_key: str
    in_pieces: bool  # whether the evaluate handler gets the tables piece by piece
    follows: tuple[Address, ...] = ()  # the earlier models whose result this one starts from
    grown: tuple[str, ...] = ()  # the private arrays that have gained rows since the run began


class Call(msgspec.Struct, frozen=True):
    """The coordinator's message to a node.

    With a `request`, the node answers with a `Reply`. Without one, it answers with a `Greeting`.
    If `run_settings` is missing too, only a database answers.
    """

    run_settings: RunSettings | None = None
    request: Request | None = None
    handler_settings: HandlerSettings | None = None
    challenger: Address | None = None  # the public key against which a greeting makes its proof
    trained: int = 0  # the last committed round that this client trained in
    resumed: int = 0  # the last round that was committed before this session
    address: Address | None = None  # whom the request is for
    selected: Blob | None = None  # with privacy, the run's rows. Only an evaluation needs them here
    votes: Blob | None = None  # with privacy, those rows' noisy votes, where the app is called
    uses_kept_votes: bool = False  # whether those are left out, since the client has had them


class Greeting(msgspec.Struct, frozen=True):
    """A node's word on which party it is."""

    address: Address
    partition: int | None = None  # the `partition-id` in its node config
    database: Index | None = None  # None for a client
    key: Address | None = None  # its public key, if envelopes are sealed
    status: Status | None = None  # the state of a database's store
    proof: bytes = b""  # shows the challenger that this node holds `key`
    declares_rows: bool = False  # whether its FSLMod has a rows function


def pack(message: object) -> RecordDict:
    """The content of a Flower message that carries `message`.

    Each frame goes in as an array. Flower moves arrays in chunks, and stores one that several
    messages share only once.
    """
    frames = ArrayRecord()
    for index, frame in enumerate(wire.encode(message)):
        frames[str(index)] = Array(dtype="uint8", shape=(len(frame),), stype="bytes", data=frame)
    return RecordDict({RECORD: frames})


def pack_mistake(error: InputError) -> RecordDict:
    """A client's refusal of a request whose settings are not its own. No retry could mend that."""
    return pack(Reply(problem=Problem(ProblemKind.MISTAKE, str(error).rstrip("."))))


def inlined(content: RecordDict) -> RecordDict:
    """The same content, with a small packed message's frames in one config record.

    A SuperLink takes a request for each part of a message, and every array is two parts. Those
    requests cost it more than a small message's bytes do.
    """
    record = find_record(content, RECORD, ArrayRecord)
    if record is None or sum(len(array.data) for array in record.values()) > _MOST_INLINED_BYTES:
        return content
    frames = [bytes(frame) for frame in _frames_in(content)]
    return RecordDict({**content, RECORD: ConfigRecord({_INLINED_KEY: frames})})


def unpack(content: RecordDict, kind: type[T]) -> T:
    """Undo `pack`. Raises `MalformedError` unless the content holds a message of this kind."""
    return wire.decode(_frames_in(content), kind)


def _frames_in(content: RecordDict) -> list[bytes]:
    inline = find_record(content, RECORD, ConfigRecord)
    if inline is not None:
        frames = inline.get(_INLINED_KEY)
        if not isinstance(frames, list) or not all(isinstance(frame, bytes) for frame in frames):
            raise wire.MalformedError("The message's frames are not bytes.")
        return cast(list[bytes], frames)

    record = find_record(content, RECORD, ArrayRecord)
    arrays = dict(record.items()) if record is not None else {}
    try:
        return [arrays[str(index)].data for index in range(len(arrays))]
    except KeyError:
        raise wire.MalformedError("The message lacks a frame.") from None
