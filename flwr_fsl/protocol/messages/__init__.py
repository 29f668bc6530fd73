"""All that the parties say to each other. This package is the protocol's specification.

Parties cannot reach each other. The coordinator sends each a `Request` with `Task`s, and gets a
`Reply` with an `Outcome` for each. A task is an `Order` and an inbox of `Envelope`s from other
parties, and an outcome has an outbox of them. Only an envelope's body is ever secret.

A round is two masked sums. The *union* finds the rows that any client needs, and the *write* adds
up the clients' increments at those rows. Each sum follows one `Plan`, and takes five steps:

    Order     To              Sends               To
    1 Deal    each database   MASK, if a dealer   each client
                              READ, if a reader   all clients (in a write)
    2 Answer  each client     ANSWER              its group's database
                              PAD                 all databases
    3 Close   each database   SUM, for its group  that group's router
                              CLOSING, if dealer  each router
    4 Route   each router     ROUTED              all databases
                              SHARE               each database (in a write)
    5 Open    each database   `Opened`            the coordinator

A client's masks hide its answer from the databases. The closings cancel the masks of the set S of
the clients that answered, and the pad hides the result from the routers. So the databases learn
the union and get their shares of the new rows, and nobody learns one client's part.

Read `orders.py` first, with `envelopes.py` beside it. `plans.py` says who does what in one attempt,
`model.py` what is stored, and `replies.py` what comes back. `docs/paper_round.py` runs a round.

"The paper" is Wang and Ulukus, Fully Robust Federated Submodel Learning in a Distributed Storage
System (arXiv:2306.05402). Its equations are cited by the symbol that they define, such as A_U,1.
"""

from flwr_fsl.protocol.messages.addresses import (
    COORDINATOR,
    OWNER,
    Address,
    Groups,
    clients_in,
    database_address,
    database_index,
)
from flwr_fsl.protocol.messages.envelopes import Envelope, EnvelopeKind
from flwr_fsl.protocol.messages.limits import (
    MAX_ARRAYS,
    MAX_BOUND,
    MAX_CELLS,
    MAX_ROWS,
    MAX_SERVER_LR,
    MAX_WIDTH,
    Bounds,
    Count,
    Index,
    Round,
    Sizes,
)
from flwr_fsl.protocol.messages.model import ROUNDS_BY_ID, Commit, Growth, Segment, Setup, Stage
from flwr_fsl.protocol.messages.orders import (
    Answer,
    Carry,
    Check,
    Close,
    Collect,
    Deal,
    Extend,
    Fetch,
    Help,
    Inspect,
    Install,
    Open,
    Order,
    Piece,
    Query,
    Read,
    Recall,
    Request,
    Route,
    Seed,
    Serve,
    Task,
)
from flwr_fsl.protocol.messages.plans import Cohort, Noise, Phase, Plan, Reading, Tag, WeightTotals
from flwr_fsl.protocol.messages.records import Blob, Record
from flwr_fsl.protocol.messages.replies import (
    Opened,
    Outcome,
    Party,
    Problem,
    ProblemKind,
    Recalled,
    Reply,
    Status,
)

__all__ = [
    "COORDINATOR",
    "MAX_ARRAYS",
    "MAX_BOUND",
    "MAX_CELLS",
    "MAX_ROWS",
    "MAX_SERVER_LR",
    "MAX_WIDTH",
    "OWNER",
    "ROUNDS_BY_ID",
    "Address",
    "Answer",
    "Blob",
    "Bounds",
    "Carry",
    "Check",
    "Close",
    "Cohort",
    "Collect",
    "Commit",
    "Count",
    "Deal",
    "Envelope",
    "EnvelopeKind",
    "Extend",
    "Fetch",
    "Groups",
    "Growth",
    "Help",
    "Index",
    "Inspect",
    "Install",
    "Noise",
    "Open",
    "Opened",
    "Order",
    "Outcome",
    "Party",
    "Phase",
    "Piece",
    "Plan",
    "Problem",
    "ProblemKind",
    "Query",
    "Read",
    "Reading",
    "Recall",
    "Recalled",
    "Record",
    "Reply",
    "Request",
    "Round",
    "Route",
    "Seed",
    "Segment",
    "Serve",
    "Setup",
    "Sizes",
    "Stage",
    "Status",
    "Tag",
    "Task",
    "WeightTotals",
    "clients_in",
    "database_address",
    "database_index",
]
