"""With own rows, no key, keystream or root serves two rows, tables, readers or attempts."""

import dataclasses

import numpy as np
import pytest

from flwr_fsl.coding.point_functions import PointFunctions
from flwr_fsl.coding.randomness import SEED_BYTES, Keystream, words_at
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.messages import Close, Deal, EnvelopeKind, Phase, database_index
from flwr_fsl.protocol.parameters import Privacy
from flwr_fsl.protocol.task_context import LABEL_BYTES
from flwr_fsl.protocol.transfers import retrieval
from tests.protocol.two_tables import (
    CLIENTS,
    OWN_ROWS,
    TABLE_ROWS,
    TABLE_WIDTH,
    TwoTables,
    seeded_sources,
)

pytestmark = pytest.mark.usefixtures("no_pauses")

SYSTEMS = [{}, {"privacy": Privacy(8)}]
ATTEMPTS = 3
TABLES = 2


def three_attempts(**options):
    """Two rounds. A dealer never closes the first attempt, however often it is asked."""
    run = TwoTables(OWN_ROWS, step=len(CLIENTS), **options)
    if run.setup.parameters.privacy:
        run.select()
    closings = []

    def is_lost(party, task):
        if task.tag.phase is not Phase.WRITE or not isinstance(task.order, Close):
            return False
        plan = task.order.plan
        if plan.weights.void:
            return False
        closings.append(task.tag)
        return task.tag == closings[0] and database_index(party) in plan.dealers[0]

    run.is_lost = is_lost
    run.train()
    run.train()
    assert len({request.tasks[0].tag for _, request, _ in run.done(Deal)}) == ATTEMPTS
    return run


def repeats(items):
    return len(items) - len(set(items))


def servings(run):
    """(reader, reading, the bodies that it sent by kind) for each reader of each attempt."""
    found = []
    for party, request, outcome in run.done(Deal):
        bodies = {envelope.kind: envelope.body.data for envelope in outcome.outbox}
        if EnvelopeKind.KEY in bodies:
            found.append((database_index(party), request.tasks[0].order.plan.reading, bodies))
    assert len(found) == ATTEMPTS * run.setup.parameters.readers
    return found


def test_the_increments_of_both_tables_and_the_dense_arrays_arrive():
    first, second, *dense = three_attempts().arrays()
    for table, own, common in (first, range(4), 40), (second, range(10, 14), 50):
        expected = np.zeros((TABLE_ROWS, TABLE_WIDTH))
        expected[own] = 2
        expected[common] = 2 * len(CLIENTS)
        np.testing.assert_array_equal(table, expected.ravel())
    assert set(np.concatenate(dense)) == {2 * len(CLIENTS)}


def readers_keys(run):
    return [bodies[EnvelopeKind.KEY][:SEED_BYTES] for _, _, bodies in servings(run)]


@pytest.mark.parametrize("system", SYSTEMS, ids=str)
def test_every_reader_has_a_new_key_in_every_attempt(system):
    assert repeats(readers_keys(three_attempts(**system))) == 0


def test_readers_whose_randomness_starts_over_repeat_their_keys():
    sound = seeded_sources()

    def source(party):
        return sound(party) if database_index(party) is None else Keystream(bytes(SEED_BYTES))

    assert repeats(readers_keys(three_attempts(source=source))) > 0


def keystream_blocks(run):
    """The first 128 bits by which each row's ciphertext differs from the share that it hides."""
    blocks = []
    for reader, reading, bodies in servings(run):
        union = Batch.unpack(run.setup, reading.rows)
        position = reading.readers.index(reader)
        counts = [len(code.read_planes(position, len(reading.readers))) for code, _ in union.parts]
        tables = union.parse(bodies[EnvelopeKind.READ][LABEL_BYTES:], counts)[:TABLES]
        plain = np.concatenate([planes.T for planes in tables])
        cipher = np.frombuffer(bodies[EnvelopeKind.CIPHER], "<u4").reshape(plain.shape)
        blocks += [row[:4].tobytes() for row in plain ^ cipher if row.size]
    assert blocks
    return blocks


@pytest.mark.parametrize("system", SYSTEMS, ids=str)
def test_every_row_of_every_table_has_its_own_keystream(system):
    assert repeats(keystream_blocks(three_attempts(**system))) == 0


CARELESS = {
    "key": lambda key, stream, rows, count: words_at(bytes(SEED_BYTES), stream, rows, count),
    "table": lambda key, stream, rows, count: words_at(key, 0, rows, count),
    "row": lambda key, stream, rows, count: words_at(key, stream, np.zeros_like(rows), count),
}


@pytest.mark.parametrize("ignored", CARELESS)
def test_a_keystream_that_ignores_its_key_table_or_row_repeats(ignored, monkeypatch):
    monkeypatch.setattr(retrieval, "words_at", CARELESS[ignored])
    assert repeats(keystream_blocks(three_attempts())) > 0


def clients_roots(monkeypatch, **options):
    """The root of every bin of every key that any client made."""
    roots = []
    correct = PointFunctions.correct

    def watched(shape, seeds, places, values):
        for party, seed in enumerate(seeds):
            roots.extend(root.tobytes() for root in shape.roots(seed, party))
        return correct(shape, seeds, places, values)

    monkeypatch.setattr(PointFunctions, "correct", watched)
    three_attempts(**options)
    assert len(roots) >= ATTEMPTS * TABLES * len(CLIENTS)
    return roots


@pytest.mark.parametrize("system", SYSTEMS, ids=str)
def test_point_functions_have_new_roots_for_every_table_and_attempt(system, monkeypatch):
    assert repeats(clients_roots(monkeypatch, **system)) == 0


def test_roots_that_ignore_their_salt_repeat(monkeypatch):
    roots = PointFunctions.roots

    def unsalted(shape, seed, party):
        return roots(dataclasses.replace(shape, salt=b""), seed, party)

    monkeypatch.setattr(PointFunctions, "roots", unsalted)
    assert repeats(clients_roots(monkeypatch)) > 0
