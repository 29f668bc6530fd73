"""One round on the example of the paper's section 5, by the real clients and databases.

Run it with `python docs/paper_round.py`. It stands in for the coordinator, and prints every
envelope: its receivers see those symbols and nothing else. The field is GF(251) and not the
paper's GF(13), so that no sum wraps around, and everything counts from 0.
"""

import numpy as np

from flwr_fsl.protocol import batch, messages
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.roles.phases import vectors_of
from flwr_fsl.protocol.roles.router import MARK_BYTES
from flwr_fsl.protocol.store import Entry
from flwr_fsl.protocol.tally import FIELD, examples_in
from flwr_fsl.protocol.task_context import LABEL_BYTES
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker

MODEL = np.array([[3, 11], [7, 0], [12, 5], [9, 2]])
NEEDS = {"client-0": [0], "client-1": [0, 2], "client-2": [0, 3], "client-3": [0, 2, 3]}
INCREMENT = np.array([4, 8])  # Each client adds this to its rows, and a round takes the average.
GROUPS = (("client-0", "client-1"), ("client-2",), ("client-3",))
ROUTERS = {0: "client-1", 1: "client-2", 2: "client-3"}
EVERYONE = (0, 1, 2, 3)
READERS = (0, 1, 2)
DEALERS = ((0,), (1,), (2,))  # No database lies here, so each team has one member.
GROUP_TEAMS = ((0,), (1,), (2,))
DATABASES = [messages.database_address(index) for index in EVERYONE]
PARAMETERS = Parameters.resolve(N=4, D=3, E=2, J=2, delta="1/2", randomness="full")
SETUP = messages.Setup("toy", PARAMETERS, (messages.Segment(rows=4, width=2),), prime=251)


def symbols_in(envelope, tally_bytes):
    """A symbol is a byte here. Labels, marks and the tally of example counts are left out."""
    body = list(envelope.body.data)
    match envelope.kind:
        case "multiplier":
            return body
        case "read":
            return body[LABEL_BYTES:]
        case "share":
            return body[:-MARK_BYTES]
        case "routed" if len(body) == tally_bytes + MARK_BYTES:
            return "(only the tally)"
    return body[tally_bytes:]


def masked_sum(phase, reading=None, examples=0):
    """The five steps, which `messages/orders.py` specifies. Returns what the databases open."""
    head = sandbox.journal.entries[-1].commit
    tag = messages.Tag("session", round=1, phase=phase, attempt=0)
    weights = messages.WeightTotals(examples)
    plan = messages.Plan(EVERYONE, DEALERS, GROUP_TEAMS, len(NEEDS), reading, weights)
    tally_bytes = vectors_of(SETUP, phase, plan).tally_bytes
    mail = []

    def ask(party, order):
        inbox = tuple(envelope for envelope in mail if party in envelope.receivers)
        request = messages.Request(SETUP, head, (messages.Task(tag, order, inbox),))
        (outcome,) = sandbox.deliver(party, request).outcomes
        assert outcome.problem is None, outcome.problem
        for envelope in outcome.outbox:
            seen = f"{envelope.kind} {symbols_in(envelope, tally_bytes)}"
            print(f"{type(order).__name__}: {party} -> {' '.join(envelope.receivers)}: {seen}")
        mail.extend(outcome.outbox)
        return outcome.opened

    for database in DATABASES:
        ask(database, messages.Deal(plan, tuple(NEEDS)))
    for group, clients in enumerate(GROUPS):
        for client in clients:
            ask(client, messages.Answer(plan, group))
    for database in DATABASES:
        ask(database, messages.Close(plan, GROUPS, ROUTERS))
    for group, router in ROUTERS.items():
        ask(router, messages.Route(plan, group, messages.Cohort.of(GROUPS)))
    (opened,) = {ask(database, messages.Open(plan, GROUPS, ROUTERS)) for database in DATABASES}
    return opened


workers = {}
expected = MODEL.copy()
for client, rows in NEEDS.items():
    workers[client] = ScriptedWorker({1: (np.uint32(rows), np.tile(INCREMENT, (len(rows), 1)))})
    expected[rows] += INCREMENT // len(NEEDS)
sandbox = Sandbox(SETUP, workers)
sandbox.share(sandbox.coordinator(), MODEL)

union = masked_sum(messages.Phase.UNION)
rows = batch.unpack_rows(union.rows, SETUP)
examples = examples_in(np.frombuffer(union.tally.data, FIELD.dtype))
print(f"\nThe databases open the union {rows.tolist()}, and a total of {examples} examples.\n")

reading = messages.Reading(union.rows, READERS, versions=batch.checksum(np.zeros_like(rows)))
write = masked_sum(messages.Phase.WRITE, reading, examples)
sandbox.journal.append(Entry(write.staged), rows)
print("\nThe databases have staged their shares of the new rows, and the journal commits them.")

model = sandbox.model(sandbox.coordinator())
assert np.array_equal(model, expected)
print(f"The owner reads {model.tolist()}, which is the model plus the average increment.")
