"""What the coordinator can ask of a party.

Each order says who gets it, what it reads, what it sends, and where the paper has that step. Words
in capitals are kinds of envelope. Orders travel in the clear, and a class's name is its tag on the
wire. A party that cannot do an order sends no envelope, and reports a `Problem`.
"""

from flwr_fsl.protocol.messages.addresses import Address, Groups
from flwr_fsl.protocol.messages.envelopes import Envelope
from flwr_fsl.protocol.messages.limits import Index
from flwr_fsl.protocol.messages.model import Commit, Setup, Stage
from flwr_fsl.protocol.messages.plans import Cohort, Plan, Reading, Tag
from flwr_fsl.protocol.messages.records import Blob, Record


class Order(Record, frozen=True, tag=True):
    """One step that the coordinator asks of one party."""


# The five steps of a masked sum.


class Deal(Order, frozen=True):
    """Step 1: join this attempt, and give these clients what they need to answer.

    To:     Every database of the plan. Each joins an attempt only once.
    Reads:  A reader reads its store. With A > 0, a dealer of multipliers reads the seeder's FACTOR.
    Sends:  A dealer sends each client a fresh MASK, unless A > 0. If the union has multipliers, it
            sends all clients its MULTIPLIER. A reader sends all clients READ, and with own rows
            also KEY, and CIPHER to the dealers.
    Paper:  The masks w and the multiplier c are section 6.1. READ is the download D_W,1 in the
            first step of section 6.3. There the masks add up to zero, and here they do not.
    """

    plan: Plan
    clients: tuple[Address, ...]
    seeder: Address = ""  # the client that did `Seed`, if one did


class Answer(Order, frozen=True):
    """Step 2: send your vector under masks. In a write, train first.

    To:     Every invited client. Each answers an attempt only once.
    Reads:  Each dealer's MASK and MULTIPLIER. To train or evaluate, it reads the readers' READ. To
            train with own rows, it reads their KEY and the dealers' FETCHED instead.
    Sends:  ANSWER to its group's database, and PAD to all databases. With A > 0 it makes its own
            masks, and sends each dealer a MASK. In a write with own rows, it sends the dealers
            POINTS and ROOT, or else the plan's writers SEEDS, SUBSETS and PARTS.
    Paper:  The answer is A_U,1 in the first step of section 6.2, and A_W,1 in the first step of
            section 6.3. The pad is R̂, which two clients make in section 6.4, and here all do.
    """

    plan: Plan
    group: Index


class Close(Order, frozen=True):
    """Step 3: the set S of the clients in the sum is `groups`. Give these routers their parts.

    A database closes an attempt for one S only, of at least `min_clients`. The order may come again
    with the same S, for the successor of a lost router.

    Only a dealer can cancel its masks. If it is lost before it has closed them, the answers are
    useless, and a new attempt deals new masks for the same increments. A team can spare A members.
    With privacy the answers are paid for, so the coordinator first waits for the dealer's return.

    To:     Every database of the plan.
    Reads:  The PAD of every client in S. A group's database reads the group's ANSWERs. A dealer
            reads the clients' MASK with A > 0. With own rows it reads their POINTS and ROOT, or
            else each writer reads their SEEDS, SUBSETS and PARTS.
    Sends:  A group's database sends its router SUM. A dealer sends each router a CLOSING, and its
            closings add up to minus its masks of S. With privacy, they also have its noise.
            With own rows, each dealer's or writer's CLOSING has its share of the tables' sum.
    Paper:  SUM is the download D_U,2 in the second step of section 6.2, and D_W,2 in section 6.3.
            Closings are ours. They replace the routers' own masks, and the corrections for
            clients that drop out in section 6.6.
    """

    plan: Plan
    groups: Groups
    routers: dict[Index, Address]  # by group


class Route(Order, frozen=True):
    """Step 4: add the closings to one group's sum, and pass the total on.

    To:     One client for each group that has clients. Nobody routes two groups.
    Reads:  Its group's SUM, and each dealer's or writer's CLOSING. In a write, the first router
            also reads the readers' READ, and adds the current rows.
    Sends:  ROUTED to all databases. In a write that has only the tally: the rest is coded with
            fresh randomness, and each database gets its SHARE.
    Paper:  This is the answer A_U,2 in the second step of section 6.2, and A_W,2 in section 6.3.
    """

    plan: Plan
    group: Index
    cohort: Cohort

    @property
    def first(self) -> bool:
        """Whether this router is the one that adds the current rows in a write."""
        return self.group == self.cohort.groups[0]

    @property
    def last(self) -> bool:
        """Whether this router's closings are whole vectors. The others get random tokens."""
        return self.group == self.cohort.groups[-1]


class Open(Order, frozen=True):
    """Step 5: add up what the routers sent, and take off the pads.

    In a write, the database stages its new shares beside the old ones. It applies them once a
    request's `head` names that write.

    To:     Every database of the plan, or all N if the opening has to be repeated.
    Reads:  Each router's ROUTED, in a write also its SHARE, and the PAD of every client in S.
    Sends:  No envelope. The outcome has `Opened`.
    Paper:  The end of section 6.2 opens the union, and "Reliability" in section 6.5 the write.
            Staging and commits are ours.
    """

    plan: Plan
    groups: Groups
    routers: dict[Index, Address]  # by group


# The further steps that some sums need.


class Seed(Order, frozen=True):
    """Before `Deal`, with A > 0: draw each dealer's factor of the union's multipliers.

    A team's members must all deal the same factor, and cannot talk to each other.

    To:     A few clients, of which one becomes the seeder.
    Reads:  Nothing.
    Sends:  A FACTOR to each dealer.
    Paper:  Clients make a team's randomness under "Active Adversary Robustness" in section 6.6.
    """

    plan: Plan


class Query(Order, frozen=True):
    """After `Deal`, with own rows: ask for your rows in a way that hides them from each dealer.

    It is left out if the plan has early queries, which clients have sent with the union.

    To:     Every invited client that has yet to train this round.
    Reads:  Nothing.
    Sends:  A QUERY to each of the two dealers.
    Paper:  Ours. In the paper, every client downloads the whole union.
    """

    plan: Plan


class Fetch(Order, frozen=True):
    """Before these clients answer: reply to their queries, whether early or sent on `Query`.

    To:     Both dealers.
    Reads:  Each reader's CIPHER, and each client's QUERY.
    Sends:  FETCHED to each client.
    Paper:  Ours.
    """

    plan: Plan
    clients: tuple[Address, ...]
    liars: tuple[Index, ...] = ()  # at most A readers, whose ciphertext is taken as zeros
    products: Blob | None = None  # for `per_row`: those that the plan has the digest of


class Inspect(Order, frozen=True):
    """After `Answer`, with privacy: name the clients whose envelopes are unusable.

    It changes nothing, and comes before `Collect` and `Close`. A dealer closes its masks only once,
    so a faulty client that is found any later would make all the others answer and pay again.

    To:     Every database of the plan.
    Reads:  All that `Close` would read of these clients.
    Sends:  No envelope. The outcome's `silent` has the names.
    Paper:  Ours.
    """

    plan: Plan
    groups: Groups


class Collect(Order, frozen=True):
    """Before `Close`, in a large round: add up these answers, so the coordinator can drop them.

    The clients that are collected must then be the first of their groups in `Close`.

    To:     Every group's database. In a write with own rows, also the dealers or the writers.
    Reads:  The ANSWER of each of these clients in its group, and what they wrote of own rows.
    Sends:  Nothing.
    Paper:  Ours. It is a part of the sum in D_U,2 or D_W,2, done early.
    """

    plan: Plan
    groups: Groups


# A read outside a sum.


class Serve(Order, frozen=True):
    """Give out your share of these rows, for an evaluation or for the owner.

    To:     The readers. One that is stale or has a damaged row refuses.
    Reads:  Its store.
    Sends:  READ to the receivers.
    Paper:  This is the databases' side of reconstruction, in section 4.1.
    """

    reading: Reading
    receivers: tuple[Address, ...]


class Read(Order, frozen=True, tag="Feed"):
    """Decode these rows. A client evaluates them, and the owner keeps them.

    Clients get the last piece of an evaluation with `Answer`, and only the earlier ones in this
    way. Sealed models hold this order under its tag.

    To:     The evaluating clients, or the owner.
    Reads:  The readers' READ.
    Sends:  Nothing.
    Paper:  This is reconstruction, in section 4.1. Evaluation and the owner are ours.
    """

    reading: Reading


# The upkeep of the stores. A repair is `Help`, then `Carry`, then `Install`.


class Help(Order, frozen=True):
    """Give each carrier what it needs from you to regenerate its piece of the target's share.

    To:     D + 2A up-to-date databases other than the target.
    Reads:  Its store.
    Sends:  HELP to each carrier.
    Paper:  This is the helpers' side of repair, in section 4.1.
    """

    target: Index
    pieces: dict[Address, Reading]  # by carrier


class Carry(Order, frozen=True):
    """Regenerate the target's share of these rows, and pass it on.

    To:     Clients, which are then called carriers.
    Reads:  The helpers' HELP.
    Sends:  REPAIRED to the target.
    Paper:  Repair is in section 4.1. Clients carry it under "Database Failure Robustness" in
            section 6.6.
    """

    target: Index
    reading: Reading


class Piece(Record, frozen=True):
    """Some rows, and for each its version: the round in which it was last written."""

    rows: Blob
    versions: Blob


class Install(Order, frozen=True):
    """Store these shares. A store never goes back to an earlier round.

    To:     The target of a repair, or every database in the first sharing.
    Reads:  Each carrier's REPAIRED, or the coordinator's LOAD in the first sharing.
    Sends:  Nothing.
    Paper:  It ends the repair in section 6.6. The first sharing is ours, since the paper starts
            from a model that is stored.
    """

    pieces: dict[Address, Piece]  # by sender
    completes: Commit | None  # With these pieces, the store is whole as of this write.
    initial: bool = False  # whether this is the first sharing


class Extend(Order, frozen=True):
    """Stage the next of the rows that a growth adds. No row that you have is touched.

    The request's set-up is the one before the growth. A database that has staged all new rows
    takes them once a request's set-up is at `stage`.

    To:     Every up-to-date database.
    Reads:  The coordinator's LOAD.
    Sends:  Nothing.
    Paper:  Ours. In the paper, the model has one size.
    """

    stage: Stage  # after the growth
    sender: Address
    rows: Blob  # as they are numbered after the growth


class Check(Order, frozen=True):
    """Say where you stand. Like any request, this one also delivers the last commit.

    To:     Any database.
    Reads:  With `scan`, every row of its store.
    Sends:  No envelope. The reply has its `Status`, and the outcome any damaged rows.
    Paper:  Ours.
    """

    scan: bool = False


class Recall(Order, frozen=True):
    """Say which model you hold, and as of which write, for a coordinator without its journal.

    To:     Every database.
    Reads:  Every row of its store.
    Sends:  No envelope. The outcome has `Recalled`, if the store is whole as of one write.
    Paper:  Ours.
    """


class Task(Record, frozen=True):
    """An order, the attempt that it belongs to, and the envelopes that it reads."""

    tag: Tag
    order: (
        Seed
        | Deal
        | Query
        | Fetch
        | Answer
        | Inspect
        | Collect
        | Close
        | Route
        | Open
        | Serve
        | Read
        | Help
        | Carry
        | Install
        | Extend
        | Check
        | Recall
    )
    inbox: tuple[Envelope, ...] = ()


class Request(Record, frozen=True):
    """All that one party is asked in one exchange. It does the tasks in order."""

    setup: Setup
    # The last committed write. A database that has staged it applies it on hearing so.
    head: Commit | None
    tasks: tuple[Task, ...]
