"""Each client trains on its own file, and the coordinator has only a list of item ids."""

import json
import logging

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, MessageType, RecordDict

from flwr_fsl import private_arrays
from flwr_fsl.cli.main import main
from flwr_fsl.errors import InputError, RunStoppedError
from flwr_fsl.experiment.client_app import app, instructions
from flwr_fsl.experiment.config import configuration, settings
from flwr_fsl.experiment.own_data import catalogue, client_file
from flwr_fsl.flower import calls
from flwr_fsl.flower.node.state_file import dump_state
from flwr_fsl.flower.records import to_record
from flwr_fsl.protocol.messages import Answer, Phase
from flwr_fsl.recsys import reader
from tests.experiment.own_files import ITEMS, Shops, interactions_of

pytestmark = pytest.mark.usefixtures("no_pauses", "no_plots")


def vectors_by_user(folder):
    arrays = private_arrays(folder)
    return dict(zip(arrays["user.ids"].tolist(), arrays["user.weight"].tolist(), strict=True))


def replies_of(grid, partition):
    """All that a client has sent to the coordinator, as bytes for each reply."""
    sent = []
    for message, reply in grid.passed:
        if grid.partition_of(message.metadata.dst_node_id) != partition:
            continue
        sent.append(reply.error.reason.encode() if reply.has_error() else dump_state(reply.content))
    return sent


def asks_for(message, phase, round):
    request = calls.unpack(message.content, calls.Call).request
    answers = [task for task in request.tasks if isinstance(task.order, Answer)] if request else []
    return any((task.tag.phase, task.tag.round) == (phase, round) for task in answers)


@pytest.mark.parametrize("model", ["mf", "neumf", "history"])
def test_each_model_learns_the_tastes_and_is_scored_or_says_why_not(model, tmp_path):
    shops = Shops(tmp_path)
    summary = shops.train(f"model={model}", "rounds=12", "eval_every=12", "train.epochs=3")
    embeddings = shops.table()[:, :-1]
    closeness = embeddings @ embeddings.T
    assert closeness[:10, :10].mean() > 0 > closeness[:10, 10:].mean()
    if model == "history":
        assert summary["hr10"] is None
        assert any("is not scored" in line for line in shops.said)
    else:
        # Of the 15 unseen items, 5 are of the user's taste. By chance, this would be about 0.3.
        assert summary["ndcg10_full"] > 0.45


def test_the_order_and_layout_of_a_file_change_nothing_even_between_rounds(tmp_path):
    steady = Shops(tmp_path / "steady")
    steady.train("rounds=3", "eval_every=1")

    changing = Shops(tmp_path / "changing")
    changing.train("rounds=1", "eval_every=1")
    lines = [json.dumps({"k": u, "item": i, "time": t}) for u, i, t in interactions_of(0)[::-1]]
    changing.file(0).write_text("\n".join(lines) + "\n")
    changing.configs[0]["data.user_column"] = "k"
    changing.train("rounds=3", "eval_every=1")

    np.testing.assert_array_equal(changing.table(), steady.table())
    assert vectors_by_user(changing.state(0)) == vectors_by_user(steady.state(0))


def test_a_user_keeps_their_vector_while_others_come_and_go(tmp_path):
    shops = Shops(tmp_path)
    frozen_users = "train.user_lr=0"
    shops.train(frozen_users, "rounds=1")
    before = vectors_by_user(shops.state(0))
    without_first_user = interactions_of(0)[6:]
    shops.write(0, [("new", "a1", 0), ("another", "b1", 0), *without_first_user])
    shops.train(frozen_users, "rounds=2")
    after = vectors_by_user(shops.state(0))
    assert after.keys() == before.keys() | {"new", "another"}
    assert {user: after[user] for user in before} == before


def test_a_file_that_changes_after_rows_are_declared_counts_from_the_next_round(tmp_path):
    steady = Shops(tmp_path / "steady")
    steady.train("rounds=1")

    for rounds in 1, 2:
        shops = Shops(tmp_path / f"changing-{rounds}")
        grid = shops.grid()

        def change_file(message, shops=shops):
            if asks_for(message, Phase.WRITE, round=1):
                shops.write(0, [("late", "a1", 0), ("late", "a2", 1)])

        grid.on_request = change_file
        shops.train(f"rounds={rounds}", grid=grid)
        if rounds == 1:
            np.testing.assert_array_equal(shops.table(), steady.table())
        assert ("late" in vectors_by_user(shops.state(0))) == (rounds == 2)


def test_all_pieces_of_an_evaluation_are_scored_for_the_same_users(tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "_VALUES_IN_AN_EVALUATED_PIECE", 50)
    steady = Shops(tmp_path / "steady").train("rounds=1", "eval_every=1")

    shops = Shops(tmp_path / "changing")
    grid = shops.grid()

    def change_file(message):
        if asks_for(message, Phase.EVALUATE, round=1):
            shops.write(0, [("late", "a1", 0), ("late", "a2", 1)])

    grid.on_request = change_file
    summary = shops.train("rounds=1", "eval_every=1", grid=grid)
    assert "late" in shops.file(0).read_text()
    assert summary["ndcg10"] == steady["ndcg10"]


def test_a_bad_file_fails_its_client_alone_until_it_is_mended(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("flwr"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("flwr.fsl"), "propagate", True)
    shops = Shops(tmp_path, clients=4)
    shops.file(3).write_text("user,item,time\nalice,a1,0\nalice,a2,1\nsecret-user\n")
    grid = shops.grid()
    shops.train("rounds=1", grid=grid)
    assert f"{shops.file(3)}: line 4" in caplog.text
    sent = b"".join(replies_of(grid, partition=3))
    assert b"see that node's log" in sent
    assert b"line 4" not in sent

    shops.write(3, interactions_of(3))
    shops.train("rounds=2")
    assert [row["clients"] for row in shops.outputs.metrics()] == [3, 4]


def test_a_file_that_is_written_while_it_is_read_is_refused(tmp_path, monkeypatch):
    shops = Shops(tmp_path, clients=1)
    read_interactions = reader.read_interactions

    def read_and_append(path, **keys):
        found = read_interactions(path, **keys)
        shops.write(0, [*interactions_of(0), ("late", "a1", 0)])
        return found

    monkeypatch.setattr(reader, "read_interactions", read_and_append)
    with pytest.raises(InputError, match="changed while it was read"):
        client_file.read(shops.file(0), client_file.file_keys({}), ITEMS, "test", named_by="it")


def test_half_a_last_line_is_not_taken_for_an_interaction(tmp_path, monkeypatch):
    file = tmp_path / "clicks.csv"
    file.write_text("user,item\nalice,1")
    monkeypatch.setattr(client_file, "_REST_SECONDS", 3600)
    monkeypatch.setattr("time.sleep", lambda _: file.write_text("user,item\nalice,12\n"))
    with pytest.raises(InputError, match="changed while it was read"):
        client_file.read(file, client_file.file_keys({}), ["1", "12"], "test", named_by="it")


def test_a_client_passes_over_unlisted_items_and_says_so_in_its_own_log(tmp_path, caplog):
    logger = logging.getLogger("flwr.fsl")
    caplog.set_level(logging.INFO, logger.name)
    plain = Shops(tmp_path / "plain", clients=4)
    plain.write(3, [("bob", "other", 0)])
    plain.train()

    shops = Shops(tmp_path / "more", clients=4)
    shops.write(3, [("bob", "other", 0)])
    shops.write(0, [("ann", "x", 0), ("ann", "y", 1), *interactions_of(0), ("user-0-a0", "x", 9)])
    logger.addHandler(caplog.handler)
    try:
        shops.train()
    finally:
        logger.removeHandler(caplog.handler)
    assert "Passed over 3 of 39 interactions, with 2 items" in caplog.text
    assert f"{shops.file(3)} has nothing to train on" in caplog.text
    np.testing.assert_array_equal(shops.table(), plain.table())


def telling_its_users(message, context):
    """The control: the same app, with a reply that grows with the client's users."""
    reply = app(message, context)
    users = context.state.array_records.get("users-fsl")
    if users and reply.has_content():
        reply.content["users"] = ConfigRecord({"ids": users["user.ids"].numpy().tolist()})
    return reply


@pytest.mark.parametrize("client_app", [app, telling_its_users], ids=["built-in", "control"])
def test_nothing_about_a_clients_users_reaches_the_coordinator(client_app, tmp_path):
    """In the second run, the client has far more users, and items that it passes over."""
    sizes = []
    seen = b""
    for name, added_users in ("few", 0), ("all", 40):
        shops = Shops(tmp_path / name)
        rows = interactions_of(0)
        for user in range(added_users):
            rows += [(f"user-0-{user}", item, 0) for item in ("a1", "a2", "unlisted-item")]
        shops.write(0, rows)
        grid = shops.grid(client_app)
        shops.train("eval_every=1", grid=grid)
        replies = replies_of(grid, partition=0)
        sizes.append([len(reply) for reply in replies])
        stored = [file.read_bytes() for file in shops.path.glob("run/**/*") if file.is_file()]
        seen += b"".join([*replies, *stored, *map(str.encode, shops.said)])

    telltales = [
        text.encode(encoding)
        for text in ("user-0", "unlisted-item")
        for encoding in ("utf-8", "utf-32-le")
    ]
    is_control = client_app is telling_its_users
    assert any(telltale in seen for telltale in telltales) == is_control
    assert (sizes[0] != sizes[1]) == is_control


def test_the_catalogue_travels_once_and_again_to_a_client_that_has_lost_it(tmp_path):
    shops = Shops(tmp_path, clients=4)
    grid = shops.grid()
    lost = shops.state(3) / "catalogue.json"
    losses = [lost]

    def lose_catalogue(message):
        if losses and asks_for(message, Phase.WRITE, round=2):
            losses.pop().unlink()
            catalogue._stored.cache_clear()

    grid.on_request = lose_catalogue
    shops.train("rounds=6", grid=grid)
    carriers = [message for message, _ in grid.passed if "catalogue" in message.content]
    receivers = [grid.partition_of(message.metadata.dst_node_id) for message in carriers]
    assert sorted(receivers) == [0, 1, 2, 3, 3]
    assert shops.outputs.metrics()[-1]["clients"] == 4


def test_a_client_with_its_own_data_answers_no_baseline(tmp_path):
    shops = Shops(tmp_path, clients=1)
    grid = shops.grid()
    (node,) = grid.get_node_ids()
    overrides = ["data=catalogue", f"data.path={shops.catalogue}", "strategies=[fsl]"]
    run = configuration.load(overrides)
    delivering = catalogue.CatalogueGrid(grid, ITEMS)
    config = instructions(run, "fedavg")
    config.update({"server-round": 1, "catalogue": delivering.digest})
    arrays = to_record(run.architecture.initial_shared(len(ITEMS), seed=0))
    content = RecordDict({"arrays": arrays, "config": config, calls.CONFIG_RECORD: config})
    (reply,) = delivering.send_and_receive([Message(content, node, MessageType.EVALUATE)])
    assert "answers only the FSL strategy" in reply.error.reason


def test_a_resume_takes_a_new_client_and_refuses_other_ids(tmp_path):
    Shops(tmp_path, clients=3).train("rounds=1")
    shops = Shops(tmp_path, clients=4)
    shops.train("rounds=2", "clients=4")
    assert [row["clients"] for row in shops.outputs.metrics()] == [3, 4]
    shops.catalogue.write_text("\n".join(["c0", *ITEMS[1:]]) + "\n")
    with pytest.raises(InputError, match="cannot be resumed"):
        shops.train("rounds=3")


@pytest.mark.parametrize(
    "more",
    [["privacy.epsilon=1000"], ["protocol.transfer=own_rows", "train.max_rows=16"]],
    ids=["privacy", "own_rows"],
)
def test_own_data_trains_with_other_settings_of_the_protocol(more, tmp_path):
    shops = Shops(tmp_path)
    shops.train(*more)
    assert len(vectors_by_user(shops.state(0))) == 6


@pytest.mark.parametrize(
    ("lacking", "remedy"), [("fsl-state", "needs fsl-state"), ("fsl-data", "needs fsl-data")]
)
def test_a_node_that_lacks_a_path_is_told_which(lacking, remedy, tmp_path):
    shops = Shops(tmp_path)
    del shops.configs[0][lacking]
    with pytest.raises((InputError, RunStoppedError)):
        shops.train()
    assert remedy in " ".join(shops.said)


def test_the_command_refuses_what_a_catalogue_cannot_serve(tmp_path, capsys):
    run = ["data=catalogue", f"data.path={Shops(tmp_path).catalogue}"]
    assert main(["run", *run]) == 2
    assert "strategies=[fsl]" in capsys.readouterr().err
    assert main(["run", *run, "strategies=[fsl]"]) == 2
    assert "deployment.superlink" in capsys.readouterr().err
    assert main(["plan", *run, "strategies=[fsl]"]) == 0
    assert "has 20 items" in capsys.readouterr().out
