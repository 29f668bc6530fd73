"""What `flwr-fsl client` does with a message, and what its reply gives away."""

import gc
import sys
import weakref

import pytest
from flwr.app import ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from flwr_fsl import FSL, FSLMod
from flwr_fsl.flower import calls
from flwr_fsl.flower.client import error_replies, installed_app
from flwr_fsl.flower.client.runs import RUNS_KEPT
from flwr_fsl.flower.server.no_greeting import lacks_handler
from tests import apps
from tests.flower.superlink import SuperLink

SECRET = "patient 4711"


@pytest.fixture
def link(tmp_path, monkeypatch):
    return SuperLink(tmp_path, monkeypatch)


def app_with(train):
    app = ClientApp()
    app.train()(train)
    return app


def count(message, context):
    """Replies with the number of messages that this state has seen."""
    seen = context.state.get("count", MetricRecord({"seen": 0}))["seen"] + 1
    context.state["count"] = MetricRecord({"seen": seen})
    return Message(RecordDict({"count": context.state["count"]}), reply_to=message)


def ask(link, run, *arguments, **options):
    message = link.send(run, *arguments, **options)
    yield
    return link.reply_to(message)


def seen_in(link, run):
    reply = yield from ask(link, run)
    return reply.content["count"]["seen"]


def test_the_installed_app_answers_and_no_bundle_is_fetched(link):
    def echo(message, context):
        config = ConfigRecord({**context.node_config, **context.run_config})
        return Message(RecordDict({**message.content, "config": config}), reply_to=message)

    def script():
        run = link.start_run(overrides={"rate": 2})
        reply = yield from ask(link, run, content=RecordDict({"arrays": apps.initial()}))
        apps.assert_close(apps.arrays_of(reply), apps.arrays_of(apps.initial()), tolerance=0)
        assert dict(reply.content["config"]) == {"site": "a", "rate": 2, "epochs": 3}

    options = ["--node-config=site='a'", "--run-config=rate=1 epochs=3"]
    assert link.serve(app_with(echo), script(), *options) == 0
    assert "pull-object" in link.calls
    assert "get-fab" not in link.calls
    assert link.online() == []


def raises(message, context):
    raise KeyError(SECRET)


def exits(message, context):
    sys.exit(SECRET)


def replies_with_error(message, context):
    return Message(Error(7, SECRET), reply_to=message)


def returns_no_message(message, context):
    return SECRET


@pytest.mark.parametrize(
    ("handler", "kind"),
    [
        (raises, "KeyError"),
        (exits, "SystemExit"),
        (replies_with_error, "error 7"),
        (returns_no_message, "TypeError"),
    ],
)
def test_the_coordinator_learns_an_errors_kind_and_the_client_goes_on(link, handler, kind):
    app = app_with(count)
    app.evaluate()(handler)

    def script():
        run = link.start_run()
        reply = yield from ask(link, run, "evaluate")
        assert kind in reply.error.reason
        assert SECRET not in reply.error.reason
        assert (yield from seen_in(link, run)) == 1

    assert link.serve(app, script()) == 0


@pytest.mark.parametrize("is_filtered", [True, False])
def test_an_errors_text_does_not_leave_within_fsls_own_reply(is_filtered, warnings):
    def train(message, context):
        fails = apps.partition(context) == 0
        return (replies_with_error if fails else apps.add_one)(message, context)

    def filter_texts(message, context, call_next):
        return error_replies.without_error_texts(call_next(message, context), message)

    mods = [filter_texts] if is_filtered else []
    app = ClientApp(mods=[*mods, FSLMod(apps.own_rows)])
    app.train()(train)
    grid = apps.TappedGrid(app, 4)
    result = FSL(tables=["table"], fraction_evaluate=0).start(grid, apps.initial(), 1)

    frames = [frame for _, reply in grid.passed for frame in reply.content[calls.RECORD].values()]
    has_left = any(SECRET.encode() in bytes(frame.data) for frame in frames)
    assert has_left != is_filtered
    assert any(SECRET in warning for warning in warnings)
    apps.assert_close(result.arrays, apps.after_add_one(1, [1, 2, 3]))


def test_the_strategy_can_tell_that_a_handler_is_missing(link):
    def script():
        reply = yield from ask(link, link.start_run(), "evaluate.other")
        assert lacks_handler(reply)

    link.serve(app_with(count), script())


@pytest.mark.parametrize("forged", ["run_id", "message_type", "node", None])
def test_a_message_that_belies_its_header_does_not_reach_the_app(link, forged):
    app = app_with(count)
    app.query()(count)

    def script():
        run = link.start_run()
        other_values = {"run_id": link.start_run(), "message_type": "query", "node": 77}
        fields = {"run_id": run}
        if forged:
            fields[forged] = other_values[forged]
        yield from ask(link, run, parts_of=link.message(**fields))
        assert (yield from seen_in(link, run)) == (1 if forged else 2)

    link.serve(app, script())


def test_a_reply_that_cannot_be_sent_becomes_an_error(link):
    def train(message, context):
        too_large = ConfigRecord({"number": 2**70})
        return Message(RecordDict({"config": too_large}), reply_to=message)

    def script():
        reply = yield from ask(link, link.start_run())
        assert "it raised" in reply.error.reason

    link.serve(app_with(train), script())


def test_a_run_that_ends_in_mid_message_leaves_the_client_at_work(link):
    def script():
        ending = link.start_run()
        link.before = lambda name: name == "push-messages" and link.end_run(ending)
        link.send(ending)
        yield
        link.before = lambda name: None
        assert (yield from seen_in(link, link.start_run())) == 1

    link.serve(app_with(count), script())
    assert link.calls.count("activate-node") == 1


def test_each_run_has_its_own_state_which_only_its_series_inherits(link):
    def script():
        first = link.start_run()
        other = link.start_run()
        assert (yield from seen_in(link, first)) == 1
        assert (yield from seen_in(link, other)) == 1
        assert (yield from seen_in(link, first)) == 2
        link.end_run(first)
        follower = link.start_run(series_id=link.run(first).series_id)
        assert (yield from seen_in(link, follower)) == 3

    link.serve(app_with(count), script())


def test_ended_runs_are_forgotten_and_one_that_goes_on_is_not(link):
    records = []

    def train(message, context):
        context.state["ballast"] = ArrayRecord()
        records.append(weakref.ref(context.state["ballast"]))
        return count(message, context)

    def script():
        lasting = link.start_run()
        yield from seen_in(link, lasting)
        for _ in range(3 * RUNS_KEPT):
            run = link.start_run()
            yield from seen_in(link, run)
            link.end_run(run)
        gc.collect()
        assert sum(record() is not None for record in records) == RUNS_KEPT
        assert (yield from seen_in(link, lasting)) == 2

    link.serve(app_with(train), script())


@pytest.mark.parametrize(("named", "expected"), [("app", {"model.rate": 0.5}), ("other", {})])
def test_the_run_config_comes_from_the_project_that_names_the_app(
    tmp_path, monkeypatch, named, expected
):
    module = f"site_{named}"
    (tmp_path / f"{module}.py").write_text("from flwr.clientapp import *\napp = ClientApp()\n")
    (tmp_path / "pyproject.toml").write_text(
        f'[tool.flwr.app.components]\nclientapp = "{module}:{named}"\n'
        "[tool.flwr.app.config]\nmodel.rate = 0.5\n"
    )
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    installed_app.load_app(f"{module}:app")
    assert installed_app.declared_run_config(f"{module}:app") == expected
