"""Clients join and leave a federation whose servers, clients and coordinator keep running."""

import shutil

import numpy as np
import pytest

from flwr_fsl import FSLError, InputError, Privacy, open_sealed
from flwr_fsl.cli.main import main
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.node_records import BUDGET, Ledger
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import Call
from flwr_fsl.protocol.messages import Answer, Phase
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.privacy.accounting import Budget
from tests.apps import TappedGrid, add_one, arrays_of, client_app, initial, partition, record
from tests.servers.site import Site

pytestmark = pytest.mark.usefixtures("no_pauses")

LEAVER = 3  # the partition of the client that is removed


def change(site, action, *names, file=None):
    clients = [f"--client={site.path / name}.pub" for name in names]
    return main(["federation", action, str(file or site.file), *clients])


def copy_of_file(site, name):
    return shutil.copy(site.file, site.path / name)


def listed(site):
    return Federation.load(site.file).clients


class Trainings:
    """A train handler that notes which partitions were given the model, by round."""

    def __init__(self):
        self.by_round = {}

    def __call__(self, message, context):
        round = message.content["config"]["server-round"]
        self.by_round.setdefault(round, set()).add(partition(context))
        return add_one(message, context)


def test_the_commands_change_only_the_list_and_refuse_mistakes(tmp_path, capsys):
    with Site(tmp_path) as site:
        before = site.file.read_bytes()
        assert change(site, "add-client", "client-0") == 0
        assert change(site, "add-client", "owner") == 2
        assert change(site, "add-client", "nobody") == 2
        assert change(site, "remove-client", "client-0", "stranger") == 2
        assert "stranger.pub is not a client" in capsys.readouterr().err
        assert site.file.read_bytes() == before

        assert change(site, "add-client", "stranger", "stranger") == 0
        assert listed(site)[4:] == (keys.load_public(str(tmp_path / "stranger.pub")),)
        assert change(site, "remove-client", "stranger") == 0
        assert site.file.read_bytes() == before


def test_removing_the_last_client_does_not_open_the_federation_to_anyone(tmp_path, capsys):
    with Site(tmp_path) as site:
        first, *_ = listed(site)
        assert change(site, "remove-client", *(f"client-{index}" for index in range(4))) == 0
        assert "no round can be trained" in capsys.readouterr().err
        assert not Federation.load(site.file).admits(first)


def test_an_open_federation_is_closed_only_by_a_list_that_can_train(tmp_path, capsys):
    with Site(tmp_path) as site:
        Federation.load(site.file).changed(clients=None).save(site.file)
        assert change(site, "remove-client", "client-0") == 2
        assert change(site, "add-client", "client-0") == 2
        assert "would shut out" in capsys.readouterr().err
        assert change(site, "add-client", "client-0", "client-1", "client-2") == 0
        assert len(listed(site)) == 3


def test_a_run_takes_in_a_client_that_it_had_refused_and_lets_another_go(tmp_path):
    trainings = Trainings()
    with Site(tmp_path) as site:
        change(site, "remove-client", "client-0")
        site.start()

        def between_rounds(report):
            if report.round == 1:
                change(site, "add-client", "client-0")
            if report.round == 3:
                change(site, "remove-client", f"client-{LEAVER}")

        grid = TappedGrid(client_app(trainings), site.client_configs())
        site.train(rounds=5, grid=grid, callback=between_rounds)
    assert trainings.by_round[1] == {1, 2, 3}
    # The clients of round 2 had been invited with the write of round 1.
    assert trainings.by_round[3] == {0, 1, 2, 3}
    assert trainings.by_round[4] == trainings.by_round[5] == {0, 1, 2}
    last_message_to_leaver = next(
        message
        for message, _ in reversed(grid.passed)
        if grid.partition_of(message.metadata.dst_node_id) == LEAVER
    )
    assert calls.unpack(last_message_to_leaver.content, Call).request is None


def test_a_run_outlives_a_half_copied_file_while_a_client_arrives(tmp_path):
    trainings = Trainings()
    with Site(tmp_path) as site:
        site.start()
        coordinators = copy_of_file(site, "coordinators.toml")
        *first_three, late = site.client_configs()
        grid = TappedGrid(client_app(trainings), first_three)

        def between_rounds(report):
            if report.round == 1:
                coordinators.write_text("format = 2\nowner =")
                grid.connect(late)

        site.train(rounds=3, grid=grid, callback=between_rounds, federation=coordinators)
    assert trainings.by_round[3] == {0, 1, 2, 3}


def answers(message, phase, round):
    """Whether a message asks a client for its vector of this phase and round."""
    request = calls.unpack(message.content, Call).request
    for task in request.tasks if request else ():
        if isinstance(task.order, Answer) and (task.tag.phase, task.tag.round) == (phase, round):
            return True
    return False


@pytest.mark.parametrize("transfer", ["union", "own_rows"])
@pytest.mark.parametrize("is_removed", [True, False], ids=["removed", "control"])
def test_a_removed_client_reads_nothing_further_even_with_the_coordinators_help(
    is_removed, transfer, tmp_path
):
    """Only the databases get the new file, in the middle of round 3's first sum."""
    trainings = Trainings()
    with Site(tmp_path) as site:
        site.start()
        old_file = copy_of_file(site, "old.toml")
        configs = [config | {"fsl-federation": str(old_file)} for config in site.client_configs()]
        grid = TappedGrid(client_app(trainings), configs)

        def remove_in_mid_attempt(message):
            if is_removed and len(listed(site)) == 4 and answers(message, Phase.UNION, round=3):
                change(site, "remove-client", f"client-{LEAVER}")

        grid.on_request = remove_in_mid_attempt
        own_rows = {"transfer": transfer, "max_rows": 2}
        model = site.train(rounds=4, grid=grid, federation=old_file, **own_rows)

    # By round 3, every database has long had a channel to this client.
    assert LEAVER in trainings.by_round[1]
    stayers = {0, 1, 2}
    expected = stayers if is_removed else stayers | {LEAVER}
    assert trainings.by_round[3] == trainings.by_round[4] == expected
    assert site.strategy.events["liars"] == []
    # The leaver was counted in round 3's union, so that round takes three quarters of a step.
    steps = 3.75 if is_removed else 4
    np.testing.assert_allclose(model["bias"], arrays_of(initial())["bias"] + steps, atol=1e-4)


def test_a_sealed_model_and_a_resume_outlast_a_change_of_clients(tmp_path, warnings):
    with Site(tmp_path) as site:
        first = site.start().train(rounds=1)
        change(site, "remove-client", f"client-{LEAVER}")
        change(site, "add-client", "stranger")
        sealed = tmp_path / "run/model.sealed"
        reopened = open_sealed(sealed, key=tmp_path / "owner.key", federation=site.file)
        np.testing.assert_array_equal(reopened["table"], first["table"])
        second = site.train(rounds=2)
    assert not any("not back" in warning for warning in warnings)
    np.testing.assert_allclose(second["bias"], first["bias"] + 1, atol=1e-4)


def test_a_client_that_is_removed_and_added_again_keeps_its_budget_and_attempts(tmp_path):
    with Site(tmp_path, "privacy.epsilon=8") as site:
        site.start().train(rounds=1, privacy=Privacy(epsilon=8))
        folder = tmp_path / f"client-{LEAVER}"
        records = [folder / "budget", *folder.glob("*.attempts")]
        before = [record.read_bytes() for record in records]
        change(site, "remove-client", f"client-{LEAVER}")
        site.train(rounds=1)
        change(site, "add-client", f"client-{LEAVER}")
        site.train(rounds=1)
        assert len(records) == 2
        assert [record.read_bytes() for record in records] == before

        # A new budget would show the same spending after another such run, and not twice as much.
        spent_on_first_model = spent(folder)
        (tmp_path / "run").rename(tmp_path / "first-run")
        restart_with_empty_stores(site)
        site.train(rounds=1)
        assert spent(folder) == pytest.approx(2 * spent_on_first_model)


def spent(state_folder):
    with BUDGET.kept_in(state_folder / "budget", Ledger(Budget())) as ledger:
        return ledger.budget.spent


def restart_with_empty_stores(site):
    """Stop the servers, move their stores away and start them again, as docs/operating.md says."""
    for index in range(4):
        site.stop(index)
        store = site.path / f"database-{index}.sqlite"
        store.rename(store.with_suffix(".earlier"))
    site.start()


def test_the_same_servers_take_another_model_only_with_empty_stores(tmp_path):
    with Site(tmp_path) as site:
        first = site.start().train(rounds=2)
        (tmp_path / "run").rename(tmp_path / "first-run")
        with pytest.raises(FSLError, match="another model"):
            site.train(rounds=1, resume=False)
        shutil.rmtree(tmp_path / "run")
        restart_with_empty_stores(site)
        second = site.train(rounds=1, resume=False)
    np.testing.assert_allclose(second["bias"], first["bias"] - 1, atol=1e-4)


def test_other_parameters_take_a_new_run_from_the_exported_model(tmp_path):
    with Site(tmp_path) as site:
        first = site.start().train(rounds=1)
        pinned = Federation.load(site.file)
        pinned.changed(protocol=Parameters.resolve(delta="1/2")).save(site.file)
        with pytest.raises(InputError, match="delta was 0 and is now 1/2"):
            site.train(rounds=2)

        (tmp_path / "run").rename(tmp_path / "first-run")
        restart_with_empty_stores(site)
        second = site.train(rounds=1, arrays=record(**first))
    np.testing.assert_allclose(second["bias"], first["bias"] + 1, atol=1e-4)
