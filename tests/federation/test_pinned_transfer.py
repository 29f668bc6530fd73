"""The transfer and `max_rows` in the federation file."""

import pytest

from flwr_fsl import FSL, FSLError, InputError
from flwr_fsl.cli.main import main
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.flower import calls
from tests.apps import after_add_one, assert_close
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")

UNION = ["--transfer", "union"]
OWN_ROWS = ["--transfer", "own_rows", "--max-rows", "3"]
BY_TABLE = ["--transfer", "own_rows", "--max-rows", "table=3"]


def bounds_sent(site):
    found = set()
    for message, _ in site.grid.passed:
        request = calls.unpack(message.content, calls.Call).request
        for task in request.tasks if request else ():
            if hasattr(task.order, "plan"):
                found.add(task.order.plan.bounds)
    return found


@pytest.mark.parametrize(
    ("flags", "bounds"), [(UNION, ()), (OWN_ROWS, (3, 0)), (BY_TABLE, (3, 0))], ids=str
)
def test_a_run_takes_the_pinned_transfer(tmp_path, flags, bounds):
    site = Site(tmp_path, *flags)
    assert_close(site.train(), after_add_one(1, range(4)))
    assert bounds_sent(site) == {bounds}


LIES = [
    (UNION, {"transfer": "own_rows", "max_rows": 3}),
    (OWN_ROWS, {"transfer": "own_rows", "max_rows": 2}),
    (OWN_ROWS, {"transfer": "union"}),
]


@pytest.mark.parametrize(("flags", "options"), LIES, ids=str)
def test_a_strategy_refuses_what_its_file_does_not_pin(tmp_path, flags, options):
    site = Site(tmp_path, *flags)
    with pytest.raises(InputError, match="The federation file pins transfer="):
        FSL(federation=site.file, directory=tmp_path / "run", **options)


@pytest.mark.parametrize(("flags", "options"), LIES, ids=str)
def test_clients_refuse_a_coordinator_whose_file_has_no_pin(tmp_path, flags, options):
    site = Site(tmp_path, *flags)
    own_file = tmp_path / "coordinator.toml"
    Federation.load(site.file).changed(transfer=None).save(own_file)
    with pytest.raises(FSLError, match="The federation file pins transfer="):
        site.train(federation=own_file, **options)

    assert main(["federation", "pin", str(site.file), "--transfer", "any"]) == 0
    assert_close(site.train(federation=own_file, **options), after_add_one(1, range(4)))


def test_only_a_file_with_a_pin_has_the_new_format(tmp_path):
    site = Site(tmp_path)
    before = site.file.read_text()
    assert before.startswith("format = 1")
    assert main(["federation", "pin", str(site.file), *OWN_ROWS]) == 0
    assert site.file.read_text().startswith("format = 4")
    assert main(["federation", "pin", str(site.file), "--transfer", "any"]) == 0
    assert site.file.read_text() == before


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        (["--transfer", "own_rows"], "needs max_rows"),
        ([*UNION, "--max-rows", "3"], "no effect"),
        (["--transfer", "any", "--max-rows", "3"], "Add --transfer own_rows"),
        (["--transfer", "own_rows", "--max-rows", "many"], "Give one number"),
        (["--transfer", "own_rows", "--max-rows", "0"], "from 1 to"),
    ],
    ids=str,
)
def test_a_pin_that_cannot_work_changes_nothing(tmp_path, flags, text, capsys):
    site = Site(tmp_path)
    before = site.file.read_text()
    assert main(["federation", "pin", str(site.file), *flags]) == 2
    assert text in capsys.readouterr().err and site.file.read_text() == before
