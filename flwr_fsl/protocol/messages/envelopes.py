"""What one party sends to others. The coordinator relays it, and has no need to read its body."""

from enum import StrEnum

from msgspec import field

from flwr_fsl.protocol.messages.addresses import Address
from flwr_fsl.protocol.messages.records import Blob, Record


class EnvelopeKind(StrEnum):
    """What an envelope holds, and from whom to whom it goes.

    With A > 0, every dealer and every group's database is a team of 2A + 1 databases. Each member
    gets the same envelopes and sends the same, and a receiver takes what A + 1 say alike.
    """

    # These prepare the clients' answers.

    # One client → a dealer, only with A > 0: the factor that the dealer's team will pass on.
    FACTOR = "factor"
    # A dealer → all clients: its factor of the union's multipliers cₖ.
    MULTIPLIER = "multiplier"
    # A dealer → one client: that client's mask. With A > 0 it goes from the client to the dealer.
    MASK = "mask"
    # A reader → all clients, or the owner: the part of its share that a read needs.
    READ = "read"

    # These are sent only with own rows.

    # A reader → all clients: its key, and its share of the segments that travel whole.
    KEY = "key"
    # A reader → both dealers: its share of the other segments, encrypted under that key.
    CIPHER = "cipher"
    # A client → one dealer: a subset of each bin.
    QUERY = "query"
    # A dealer → one client: the XOR of the ciphertexts in each of its subsets.
    FETCHED = "fetched"
    # A client → one dealer: that dealer's seed of the client's point functions.
    ROOT = "root"
    # A client → both dealers: the corrections of its point functions.
    POINTS = "points"
    # A client → one writer: its parts of that writer's masks, and the seeds of its other factors.
    SEEDS = "seeds"
    # A client → two writers: a random subset of each bin, in which its own row is flipped.
    SUBSETS = "subsets"
    # A client → two writers: for each bin, its signed increment less a random part.
    PARTS = "parts"

    # These make up a masked sum.

    # A client → its group's database: its vector plus one mask from each dealer.
    ANSWER = "answer"
    # A client → all databases: its part of the pad.
    PAD = "pad"
    # A group's database → the group's router: the sum of the group's answers, plus the pad.
    SUM = "sum"
    # A dealer → one router: a part of minus the dealer's masks of the clients that answered.
    # With own rows it has a share of the tables' sum too, and every writer sends one.
    CLOSING = "closing"
    # A router → all databases: its SUM plus its CLOSINGs. In a write, it has only their tally.
    ROUTED = "routed"
    # A router → one database, in a write: that database's share of the rest of that total.
    SHARE = "share"

    # These fill a store.

    # The coordinator → one database: its share of the initial model.
    LOAD = "load"
    # A helping database → a carrying client: one symbol of each block, towards a lost share.
    HELP = "help"
    # A carrying client → the database under repair: the share that it has regenerated.
    REPAIRED = "repaired"


class Envelope(Record, frozen=True, omit_defaults=True):
    """One body for one or more receivers. `binding` says what both ends must take it to mean."""

    kind: EnvelopeKind = field(name="step")  # Sealed models have it under that name.
    sender: Address
    receivers: tuple[Address, ...]
    body: Blob
    # A sealed envelope has the body's key, wrapped for each receiver, and a hash that pins the key.
    keys: tuple[Blob, ...] = ()
    commitment: Blob | None = None

    def only_for(self, receiver: str) -> "Envelope":
        """This envelope without the other receivers' names and keys."""
        return self.only_for_position(self.receivers.index(receiver))

    def only_for_position(self, position: int) -> "Envelope":
        """Like `only_for`, but with no search among what may be thousands of receivers."""
        receiver = self.receivers[position]
        keys = self.keys[position : position + 1]
        return Envelope(self.kind, self.sender, (receiver,), self.body, keys, self.commitment)
