"""A client's budget and attempts follow it when its state folder changes."""

import errno
import shutil
from pathlib import Path

import pytest
from filelock import FileLock, Timeout

from flwr_fsl import FSLError
from flwr_fsl.federation import keys, node_records
from flwr_fsl.federation.node_records import BUDGET, Ledger
from flwr_fsl.flower import calls
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import Answer
from flwr_fsl.protocol.privacy.accounting import Budget
from flwr_fsl.protocol.roles.client import ClientState
from flwr_fsl.storage import checked
from tests.flower.test_nodes import Site
from tests.flower.test_restarts import in_the_union, problem, restart

pytestmark = pytest.mark.usefixtures("no_pauses")

CLIENTS = [f"client-{number}" for number in range(4)]


class MovingSite(Site):
    """Four clients with one home. `charges` has the cost of every answer of any of them."""

    def __init__(self, path, monkeypatch, home="home", **options):
        super().__init__(path, "privacy.epsilon=8", **options)
        self.home = path / home / "flwr-fsl"
        monkeypatch.setenv("XDG_STATE_HOME", str(path / home))
        self.charges = []
        charge = Budget.charge

        def watched(budget, privacy, cost):
            charge(budget, privacy, cost)
            self.charges.append(cost)

        monkeypatch.setattr(Budget, "charge", watched)

    def move(self, folder):
        for name in CLIENTS:
            self.configs[name].pop("fsl-state", None)
            if folder:
                self.configs[name]["fsl-state"] = str(self.path / folder / name)

    def new_run(self, rounds, stop_early=True):
        shutil.rmtree(self.path / "run", ignore_errors=True)
        for store in self.path.glob("*.sqlite"):
            store.unlink()
        self.train(rounds, callback=lambda report: stop_early)

    def count_file(self, folder, name="client-0"):
        if folder:
            return self.path / folder / name / "budget"
        return self.home / f"{keys.load_public(str(self.path / f'{name}.pub'))}.budget"

    def counted(self, folder, name="client-0"):
        with BUDGET.kept_in(self.count_file(folder, name), Ledger(Budget())) as ledger:
            return ledger.budget.spent

    def store_format_1(self, folder, spent):
        file = self.count_file(folder)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(b"FSLb\x01" + checked.dump({"spent": spent}))

    @property
    def paid(self):
        """What each client has been charged, when all have answered alike."""
        return sum(self.charges) / len(CLIENTS)


@pytest.fixture
def site(tmp_path, monkeypatch):
    return MovingSite(tmp_path, monkeypatch)


def test_a_spent_budget_stays_spent_in_a_new_state_folder(site):
    def answers_in_a_new_run():
        before = len(site.charges)
        try:
            site.new_run(1)
        except FSLError as error:
            assert "budget" in str(error)
        return len(site.charges) - before

    site.move(None)
    assert answers_in_a_new_run() == 4
    assert answers_in_a_new_run() == 4  # This takes the first run's spare turn.
    site.move("a")
    assert answers_in_a_new_run() == 0
    # The control: with both copies gone, the budget is new.
    site.move("b")
    shutil.rmtree(site.home)
    assert answers_in_a_new_run() == 4


def test_every_answer_counts_once_wherever_the_clients_move(site):
    for runs, folder in enumerate([None, "a", "b", None, "a"], start=1):
        site.move(folder)
        site.new_run(20)
        assert len(site.charges) == 4 * runs
        for name in CLIENTS:
            assert site.counted(folder, name) == pytest.approx(site.paid)


def test_counts_of_format_1_are_added_up_once(site):
    stored = {None: 0.125, "a": 0.0625, "b": 0.0625}
    for folder, spent in stored.items():
        site.store_format_1(folder, spent)
    (site.path / "a/client-0/earlier.attempts").write_bytes(b"FSLa\x01" + checked.dump({}))
    shutil.copytree(site.path / "a", site.path / "copy")
    for folder, earlier in [("a", 0.1875), ("copy", 0.1875), ("b", 0.25), (None, 0.25)]:
        site.move(folder)
        site.new_run(20)
        assert site.counted(folder) == pytest.approx(earlier + site.paid)


@pytest.mark.parametrize("home", ["not a folder", "none", "read-only"])
def test_a_state_folder_is_enough_without_a_home(home, site, monkeypatch, warnings):
    earlier = 0
    if home == "not a folder":
        site.home.parent.touch()
    elif home == "none":
        monkeypatch.delenv("XDG_STATE_HOME")
        monkeypatch.setattr(Path, "home", raising(RuntimeError("no home")))
    else:
        earlier = 0.125
        site.store_format_1(None, earlier)
        fail_writes(monkeypatch, lambda path: path.parent == site.home)
    site.move("a")
    for runs in 1, 2:
        site.new_run(20)
        assert len(site.charges) == 4 * runs
        assert site.counted("a") == pytest.approx(earlier + site.paid)
    assert any("move that folder" in line for line in warnings)


def test_backups_of_a_count_of_format_1_count_as_the_latest(site):
    def store(folder, spent, newest):
        site.store_format_1(folder, spent)
        file = site.path / folder / "client-0/earlier.attempts"
        file.write_bytes(b"FSLa\x01" + checked.dump({"newest": newest}))

    store("latest", 0.125, {"m/write": 5, "b/write": 1})
    store("backup", 0.0625, {"m/write": 4})
    store("unrelated", 0.0625, {"c/write": 4})
    for folder, earlier in [("latest", 0.125), ("backup", 0.125), ("unrelated", 0.1875)]:
        site.move(folder)
        site.new_run(20)
        assert site.counted(folder) == pytest.approx(earlier + site.paid)


def test_a_restored_folder_and_a_new_key_give_no_budget_back(tmp_path, monkeypatch):
    site = MovingSite(tmp_path, monkeypatch, listed=False)
    site.move("a")
    site.new_run(20)
    shutil.copytree(tmp_path / "a", tmp_path / "backup")
    site.new_run(20)
    # The second time, the backup has no trace of the key that paid last.
    for key in "second.key", "third.key":
        shutil.rmtree(tmp_path / "a")
        shutil.copytree(tmp_path / "backup", tmp_path / "a")
        keys.generate(tmp_path / key)
        site.configs["client-0"]["fsl-key"] = str(tmp_path / key)
        site.new_run(20)
        assert site.counted("a") == pytest.approx(site.paid)
    assert len(site.charges) == 16


def test_the_copy_in_the_home_is_locked_while_a_client_pays(tmp_path):
    spare = tmp_path / "home/key.budget"
    other_process = FileLock(tmp_path / "home/.key.budget.lock", timeout=0)
    with BUDGET.kept_in(tmp_path / "a/budget", Ledger(Budget()), spare) as ledger:
        ledger.include({"payment": 0.5})
        with pytest.raises(Timeout):
            other_process.acquire()
    with other_process:
        assert spare.exists()
    with BUDGET.kept_in(tmp_path / "b/budget", Ledger(Budget()), spare) as ledger:
        assert ledger.budget.spent == 0.5


def test_the_state_folder_may_be_the_home(site):
    site.configs["client-0"]["fsl-state"] = str(site.home)
    site.new_run(20)
    assert site.counted(None) == pytest.approx(site.paid) and len(site.charges) == 4


def raising(error):
    def fail(*arguments):
        raise error

    return fail


def fail_writes(monkeypatch, is_full):
    write = node_records.write_whole

    def write_unless_full(path, data, mode):
        if is_full(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, data, mode)

    monkeypatch.setattr(node_records, "write_whole", write_unless_full)


def test_a_client_that_cannot_write_its_count_neither_answers_nor_pays(site, monkeypatch):
    site.move("a")
    grid = site.connect()
    (node,) = (node for node in grid.contexts if grid.partition_of(node) == 0)
    unwritten = []

    def is_full(path):
        is_payment = path == site.count_file("a") and bool(site.charges)
        if is_payment:
            unwritten.append(len(grid.passed))
        return is_payment

    fail_writes(monkeypatch, is_full)
    site.train(20, grid, callback=lambda report: True)
    assert unwritten and site.counted("a", "client-1") > 0
    for position in unwritten:
        assert "No space left" in grid.passed[position][1].error.reason
    frames = grid.contexts[node].state[calls.RECORD]["ClientState"]
    assert wire.decode(frames, ClientState).budget.spent == 0
    assert site.counted("a") == site.counted(None) == 0


@pytest.mark.parametrize("first, second", [(None, "a"), ("a", "b"), ("a", None)])
def test_a_client_with_a_new_state_folder_does_not_answer_twice(
    first, second, tmp_path, monkeypatch
):
    def move(config, folder):
        config.pop("fsl-state", None)
        if folder:
            config["fsl-state"] = str(tmp_path / folder / str(config["partition-id"]))

    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    site = Site(tmp_path)
    for name in CLIENTS:
        move(site.configs[name], first)
    site.train()
    message = in_the_union(site.grid, Answer)
    restart(site.grid, message, forget=[])
    move(site.grid.contexts[message.metadata.dst_node_id].node_config, second)
    assert problem(site.grid, message) == "it has already taken part in this attempt"
