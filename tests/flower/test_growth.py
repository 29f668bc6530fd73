"""Tables that grow, through the strategy and its files."""

import logging
import shutil
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord

from experiments.common import identical
from flwr_fsl import FSL, FSLMod, InputError, LocalGrid, Privacy, RunStoppedError
from flwr_fsl.cli.main import main
from flwr_fsl.flower.server import resume
from flwr_fsl.flower.server.network import FlowerNetwork
from flwr_fsl.protocol import batch
from flwr_fsl.protocol.messages import Extend
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.storage.shares import ShareStore
from tests.apps import arrays_of, assert_close, client_app, partition, record, reply
from tests.growing import (
    APP,
    LARGE,
    LARGEST,
    SMALL,
    TABLES,
    app_using,
    full_from_the_start,
    model,
    run,
)

pytestmark = pytest.mark.usefixtures("no_pauses")

OWN_ROWS = {"transfer": "own_rows", "max_rows": 2}
UNCHANGING_APP = client_app(lambda message, _: reply(message, arrays_of(message)), FSLMod())


class CrashError(Exception):
    pass


@pytest.fixture(scope="module")
def after_two_rounds():
    return full_from_the_start(LARGE, 2)


@pytest.fixture(scope="module")
def after_three_rounds():
    return full_from_the_start(LARGEST, 3)


def run_through(tap, *arguments, **options):
    """`tap` may change the requests of each exchange, or raise an error in its place."""
    exchange = FlowerNetwork.exchange
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FlowerNetwork, "exchange", lambda self, sent: exchange(self, tap(sent)))
        return run(*arguments, **options)


def without_database_0(requests):
    return {party: request for party, request in requests.items() if party != "database-0"}


def assert_all_stores_hold(folder, sizes, rounds, expected):
    """Each of these resumes reads the model from another three of the four stores."""
    for database in range(2):
        copy = shutil.copytree(folder, folder.with_name(f"without-{database}"))
        (copy / f"databases/database-{database + 1}.sqlite").unlink()
        assert identical(run(copy, sizes, rounds, grow=False), expected)


@pytest.mark.parametrize("options", [{}, OWN_ROWS, {"A": 1}, {"databases": "nodes"}], ids=str)
def test_growing_twice_gives_the_model_of_full_tables(options, tmp_path, after_three_rounds):
    run(tmp_path, SMALL, 1, grow=False, **options)
    run(tmp_path, LARGE, 2, **options)
    assert identical(run(tmp_path, LARGEST, 3, **options), after_three_rounds)


def test_a_run_that_rounds_as_earlier_releases_do_differs_only_by_rounding(tmp_path, monkeypatch):
    monkeypatch.setattr(resume, "ROUNDS_BY_ID", "")
    run(tmp_path, SMALL, 1)
    grown = run(tmp_path, LARGE, 2)
    full = full_from_the_start(LARGE, 2)
    assert_close(grown, full, tolerance=2**-19)
    # This is also the control for the test above, whose steps do need rounding.
    assert not identical(grown, full)


def test_trained_rows_stay_and_new_rows_take_their_initial_values(tmp_path):
    trained = run(tmp_path, SMALL, 1, grow=False)
    other_values = {name: array + 1 for name, array in arrays_of(model(LARGE)).items()}
    strategy = FSL(tables=TABLES, fraction_evaluate=0, directory=tmp_path, resume=True, grow=True)
    grown = arrays_of(strategy.start(LocalGrid(APP, 4), record(**other_values), 1).arrays)
    for name, array in trained.items():
        np.testing.assert_array_equal(grown[name][: len(array)], array)
        np.testing.assert_allclose(
            grown[name][len(array) :], other_values[name][len(array) :], 1e-6
        )


@pytest.mark.parametrize("loses_journal", [False, True])
def test_a_crash_at_any_step_loses_nothing(loses_journal, tmp_path, monkeypatch, after_two_rounds):
    monkeypatch.setattr(batch, "PIECE_SYMBOLS", 10)
    run(tmp_path / "before", SMALL, 1)
    # The growth begins with a check, has two pieces, and ends with a check.
    for last_exchange in range(4):
        folder = shutil.copytree(tmp_path / "before", tmp_path / str(last_exchange))
        heard = []

        def crash_amid_one(requests, heard=heard, last_exchange=last_exchange):
            if len(heard) > last_exchange:
                raise CrashError
            heard.append(requests["database-0"].tasks[0].order)
            if len(heard) > last_exchange:
                return {"database-0": requests["database-0"]}
            return requests

        with pytest.raises(CrashError):
            run_through(crash_amid_one, folder, LARGE, 2)
        if loses_journal:
            (folder / "journal.sqlite").unlink()
        assert identical(run(folder, LARGE, 2), after_two_rounds)
    assert [isinstance(order, Extend) for order in heard] == [False, True, True, False]


def test_a_growth_that_was_cut_short_may_be_given_up(tmp_path):
    before = run(tmp_path, SMALL, 1)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(CrashError):
        patch.setattr(RoundJournal, "grow", Mock(side_effect=CrashError))
        run(tmp_path, LARGEST, 1)
    assert identical(run(tmp_path, SMALL, 1, grow=False), before)
    assert identical(run(tmp_path, LARGE, 2), full_from_the_start(LARGE, 2))


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_a_database_that_misses_two_growths_is_repaired(
    is_rebuilt, tmp_path, capsys, after_three_rounds
):
    folder = tmp_path / "run"
    run(folder, SMALL, 1)
    run_through(without_database_0, folder, LARGE, 1)
    assert main(["status", str(folder)]) == 0
    shown = capsys.readouterr().out
    assert "3 of 4 are current" in shown
    assert "without the tables' newest rows" in shown

    run_through(without_database_0, folder, LARGEST, 3)
    if is_rebuilt:
        (folder / "databases/database-0.sqlite").unlink()
    run(folder, LARGEST, 3)
    assert main(["status", str(folder)]) == 0
    assert "4 of 4 are current" in capsys.readouterr().out
    assert_all_stores_hold(folder, LARGEST, 3, after_three_rounds)


@pytest.mark.parametrize("rounds", [0, 2])
def test_a_journal_that_is_lost_after_a_growth_is_rebuilt(rounds, tmp_path, after_three_rounds):
    run(tmp_path, SMALL, min(rounds, 1))
    run(tmp_path, LARGE, rounds)
    (tmp_path / "journal.sqlite").unlink()
    with pytest.raises(InputError, match="first has 11 rows in the stored model, and 8 now"):
        run(tmp_path, SMALL, rounds)
    assert identical(run(tmp_path, LARGEST, 3), after_three_rounds)


def test_a_growth_that_only_an_absent_database_took_is_replaced(tmp_path, after_two_rounds):
    folder = tmp_path / "run"
    run(folder, SMALL, 1)

    def deliver_to_one(requests):
        if not requests["database-0"].setup.growth:
            return requests
        if ShareStore(folder / "databases/database-0.sqlite").status().growth:
            raise CrashError
        return {"database-0": requests["database-0"]}

    with pytest.raises(CrashError):
        run_through(deliver_to_one, folder, LARGEST, 1)
    (folder / "journal.sqlite").unlink()
    run_through(without_database_0, folder, LARGE, 2)
    run(folder, LARGE, 2)
    assert_all_stores_hold(folder, LARGE, 2, after_two_rounds)


def test_a_journal_from_before_the_growth_is_refused(tmp_path):
    run(tmp_path, SMALL, 1)
    old = (tmp_path / "journal.sqlite").read_bytes()
    grown = run(tmp_path, LARGE, 1)
    (tmp_path / "journal.sqlite").write_bytes(old)
    with pytest.raises(RunStoppedError, match=r"have grown since.*Move that journal away"):
        run(tmp_path, LARGE, 1)
    (tmp_path / "journal.sqlite").unlink()
    assert identical(run(tmp_path, LARGE, 1), grown)


def start_torch_model(folder, rounds, items=99, width=8, outputs=2, padding=None, **options):
    module = torch.nn.ModuleDict()
    module["item"] = torch.nn.Embedding(items, width, padding_idx=padding)
    module["top"] = torch.nn.Linear(4, outputs, bias=False)
    strategy = FSL(model=module, fraction_evaluate=0, directory=folder, resume=True, **options)
    return strategy.start(LocalGrid(UNCHANGING_APP, 4), ArrayRecord(module.state_dict()), rounds)


def test_each_refusal_names_the_array_and_its_sizes(tmp_path):
    start_torch_model(tmp_path, 1)
    refusals = [
        ({"items": 104}, "item.weight has 99 rows in the stored model, and 104 now. Set grow=True"),
        ({"items": 90, "grow": True}, "item.weight has 99 rows .* 90 now. A table cannot shrink"),
        ({"width": 9, "grow": True}, "item.weight have 9 values, .* 8; .* cannot change its width"),
        ({"outputs": 3, "grow": True}, "top.weight has 2 rows .* 3 now; it is a dense array"),
    ]
    for change, refusal in refusals:
        with pytest.raises(InputError, match=refusal):
            start_torch_model(tmp_path, 2, **change)
    assert (
        start_torch_model(tmp_path, 2, items=104, grow=True).arrays["item.weight"].shape[0] == 104
    )


def test_the_padding_row_must_stay(tmp_path):
    start_torch_model(tmp_path, 0, padding=-1)
    with pytest.raises(InputError, match=r"padding row of item.weight is 103"):
        start_torch_model(tmp_path, 0, items=104, padding=-1, grow=True)
    start_torch_model(tmp_path, 0, items=104, padding=98, grow=True)


def test_private_arrays_go_on_and_grow_even_for_a_client_that_comes_later(tmp_path):
    seen = {}

    def train(message, context):
        arrays = arrays_of(message)
        seen[partition(context)] = arrays["users"].tolist()
        return reply(message, arrays | {"users": arrays["users"] + 1})

    def start(users, rounds, clients, **options):
        arrays = record(table=np.zeros((len(users), 2), np.float32), users=np.float32(users))
        strategy = FSL(
            tables=["table"],
            private=["users"],
            fraction_evaluate=0,
            directory=tmp_path,
            resume=True,
            **options,
        )
        strategy.start(LocalGrid(client_app(train, FSLMod()), clients), arrays, rounds)

    start([10, 20], rounds=1, clients=4)
    start([0, 0, 30], rounds=3, clients=3, grow=True)
    assert seen[0] == [12, 22, 31]
    start([0, 0, 30], rounds=4, clients=4)
    assert seen[0] == [13, 23, 32]
    assert seen[3] == [11, 21, 30]


def test_with_privacy_new_rows_are_not_selected_and_budgets_go_on(tmp_path, caplog):
    def start(sizes, rounds, stop_after=None):
        strategy = FSL(
            tables=TABLES,
            privacy=Privacy(epsilon=8),
            fraction_evaluate=0,
            directory=tmp_path,
            resume=True,
            grow=True,
            callback=lambda report: report.round == stop_after,
        )
        app = app_using({0: SMALL, 1: SMALL, 2: LARGE})
        result = strategy.start(LocalGrid(app, 4), model(sizes), rounds)
        return arrays_of(result.arrays), strategy.privacy

    trained, before = start(SMALL, 2, stop_after=1)
    with caplog.at_level(logging.WARNING, "flwr.fsl"):
        start(LARGE, 1)
    assert "the new rows of first, second are not selected" in caplog.text

    grown, after = start(LARGE, 2)
    assert after["epsilon"] > before["epsilon"]
    for name, rows in zip(TABLES, SMALL, strict=True):
        np.testing.assert_array_equal(after["selected"][name], before["selected"][name])
        np.testing.assert_allclose(grown[name][rows:], model(LARGE)[name].numpy()[rows:], atol=1e-6)
        assert (grown[name][:rows] != trained[name]).all()
    with pytest.raises(InputError, match="at most 3 rounds"):
        start(LARGEST, 9)
