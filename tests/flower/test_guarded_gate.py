"""What a coordinator gets from `flwr-fsl client`, where that has a federation file."""

from contextlib import suppress

import pytest
from flwr.app import ConfigRecord, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from flwr_fsl import FSLError, FSLMod, InputError
from flwr_fsl.flower import calls, internals
from flwr_fsl.flower.node.policy import Policy
from tests.apps import (
    add_one,
    after_add_one,
    assert_close,
    client_app,
    initial,
    own_rows,
    partition,
    reply,
)
from tests.flower.guarded import all_that_left, connect, first_client, guarded, start, unguarded
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")

SECRET = "the user's secret"
BOTH_GATES = pytest.mark.parametrize(("gate", "leaks"), [(guarded, False), (unguarded, True)])


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def tell_secret(message, context):
    return Message(RecordDict({"told": ConfigRecord({"text": SECRET})}), reply_to=message)


def talkative_app():
    """It has no mod, and every handler replies in the clear."""
    app = ClientApp()
    for register in (app.train, app.evaluate, app.query):
        register()(tell_secret)
        register("own")(tell_secret)
    return app


def ask(grid, message_type, content=None):
    message = Message(content or RecordDict(), first_client(grid), message_type)
    (answer,) = grid.send_and_receive([message])
    return answer


def test_an_honest_run_gives_its_model(site):
    start(site, connect(site, guarded(client_app())), rounds=2)
    assert_close(site.model(), after_add_one(2, range(4)))


TYPES = ["train", "train.default", "train.own", "evaluate", "evaluate.own", "query", "query.own"]


@BOTH_GATES
def test_no_handler_replies_in_the_clear(site, gate, leaks):
    grid = connect(site, gate(talkative_app()))
    for message_type in TYPES:
        for content in (RecordDict(), calls.pack(calls.Call())):
            grid.passed.clear()
            ask(grid, message_type, content)
            assert (SECRET.encode() in all_that_left(grid)) == leaks, message_type


@pytest.mark.parametrize("allowed", ["query", "query.own", "train.own", "evaluate"])
def test_only_the_handler_that_is_allowed_by_name_replies(site, allowed):
    grid = connect(site, guarded(talkative_app(), allowed=(allowed,)))
    answering = [message_type for message_type in TYPES if ask(grid, message_type).has_content()]
    # To allow evaluation is not to allow its metrics in the clear.
    assert answering == ([] if allowed == "evaluate" else [allowed])
    assert "--allow" in ask(grid, "evaluate.own").error.reason


@pytest.mark.parametrize("name", ["train", "status", "query.", "query.a.b"])
def test_a_name_that_allows_nothing_is_refused(name):
    with pytest.raises(InputError, match="--allow"):
        Policy(allowed=(name,))


def test_an_app_without_the_mod_is_told_so(site):
    with pytest.raises(InputError, match="FSLMod did not answer"):
        start(site, connect(site, guarded(talkative_app())))


@BOTH_GATES
def test_an_app_without_the_mod_does_not_show_whether_it_failed(site, gate, leaks):
    def fail_on_demand(message, context):
        raise KeyError if "fail" in message.content else ValueError

    grid = connect(site, gate(client_app(fail_on_demand, mod=False)))
    greeting = calls.pack(calls.Call())
    other = RecordDict({**greeting, "fail": ConfigRecord()})
    reasons = {ask(grid, "train", content).error.reason for content in (greeting, other)}
    assert (len(reasons) > 1) == leaks


@BOTH_GATES
def test_a_mod_outside_ours_adds_nothing_to_a_reply(site, gate, leaks):
    def add_secret(message, context, call_next):
        answer = call_next(message, context)
        answer.content["told"] = ConfigRecord({"text": SECRET})
        return answer

    app = ClientApp(mods=[add_secret, FSLMod(own_rows)])
    app.train()(add_one)
    start(site, connect(site, gate(app)))
    assert (SECRET.encode() in all_that_left(site.grid)) == leaks
    assert_close(site.model(), after_add_one(1, range(4)))


@pytest.mark.parametrize(("through_gate", "leaks"), [(True, False), (False, True)])
def test_the_text_of_a_handlers_error_stays_with_its_client(site, through_gate, leaks):
    def fail_on_one(message, context):
        if partition(context) == 0:
            return Message(Error(7, SECRET), reply_to=message)
        return add_one(message, context)

    app = client_app(fail_on_one)
    start(site, connect(site, guarded(app)) if through_gate else site.connect(app))
    assert (SECRET.encode() in all_that_left(site.grid)) == leaks


def test_a_missing_handler_is_still_named(site):
    app = ClientApp(mods=[FSLMod(own_rows)])
    with pytest.raises(InputError, match="no handler for 'train'"):
        start(site, connect(site, guarded(app)))


def app_that_notes_its_config(seen):
    def train(message, context):
        seen.append(dict(context.run_config))
        return add_one(message, context)

    return client_app(train)


def test_a_run_sets_only_the_keys_that_are_opened(site):
    seen = []
    own = {"lr": 1, "path": "/mine", "net.depth": 2}
    gate = guarded(app_that_notes_its_config(seen), run_config=own, opened=("lr", "net"))
    start(site, connect(site, gate, overrides={"lr": 5, "net.depth": 3}))
    assert seen == [{"lr": 5, "path": "/mine", "net.depth": 3}] * 4


@pytest.mark.parametrize("claimed", [{"path": "/theirs"}, {"lr-decay": 0.5}], ids=str)
@pytest.mark.parametrize("source", ["overrides", "bundle"])
def test_a_run_with_other_values_is_refused_by_their_keys(site, claimed, source, monkeypatch):
    seen = []
    gate = guarded(app_that_notes_its_config(seen), run_config={"path": "/mine"}, opened=("lr",))
    if source == "bundle":
        monkeypatch.setattr(internals, "get_fused_config", lambda run: claimed)
    grid = connect(site, gate, overrides=claimed if source == "overrides" else {})
    with pytest.raises(InputError, match=f"--open {next(iter(claimed))}"):
        start(site, grid)
    assert not seen and b"/mine" not in all_that_left(grid)


def test_a_database_gets_its_operators_config_whatever_the_run_claims(site):
    seen = []

    def note_config(message, context, call_next):
        seen.append(dict(context.run_config))
        return call_next(message, context)

    app = ClientApp(mods=[note_config, FSLMod()])
    app.train()(add_one)
    grid = connect(site, guarded(app, run_config={"path": "/mine"}), {"path": "/theirs"})
    with suppress(InputError):
        start(site, grid)
    assert seen == [{"path": "/mine"}] * 4


def evaluate_one(message, context):
    return reply(message, arrays={}, score=1.0)


@pytest.mark.parametrize("pieces", [None, 5])
@pytest.mark.parametrize("allowed", [(), ("evaluate",)], ids=str)
def test_with_privacy_evaluation_must_be_allowed(tmp_path, allowed, pieces, warnings):
    site = Site(tmp_path, "privacy.epsilon=8")
    evaluated = []

    def evaluate(message, context):
        evaluated.append(partition(context))
        return evaluate_one(message, context)

    grid = connect(site, guarded(client_app(evaluate=evaluate), allowed=allowed))
    result = start(site, grid, rounds=2, fraction_evaluate=1, evaluate_piece_rows=pieces)
    assert sorted(result.train_metrics_clientapp) == [1, 2]
    assert bool(evaluated) == bool(result.evaluate_metrics_clientapp) == bool(allowed)
    advice = [text for text in warnings if "fraction_evaluate=0" in text and "--allow" in text]
    assert bool(advice) != bool(allowed)


def test_without_privacy_evaluation_needs_no_leave(site):
    grid = connect(site, guarded(client_app(evaluate=evaluate_one)))
    result = start(site, grid, fraction_evaluate=1)
    assert result.evaluate_metrics_clientapp[1]["score"] == pytest.approx(1)


def test_a_run_that_leaves_out_the_privacy_gets_no_evaluation(tmp_path):
    site = Site(tmp_path, "privacy.epsilon=8")
    clients_file = tmp_path / "clients.toml"
    clients_file.write_text(site.file.read_text())
    site.file.write_text(site.file.read_text().partition("[protocol.privacy]")[0])
    for name, config in site.configs.items():
        if name.startswith("client"):
            config["fsl-federation"] = str(clients_file)
    grid = connect(site, guarded(client_app(evaluate=evaluate_one)))
    with pytest.raises(FSLError, match="pins privacy"):
        start(site, grid, arrays=initial(), fraction_evaluate=1)
