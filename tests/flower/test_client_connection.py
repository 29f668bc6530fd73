"""How `flwr-fsl client` stays connected, and what it says when it cannot."""

import ssl

import httpx
import pytest

from flwr_fsl.cli.main import main
from flwr_fsl.flower.client import pace
from tests.flower.conftest import Clock
from tests.flower.superlink import SuperLink
from tests.flower.test_client_messages import app_with, count, seen_in

NODE_UNAVAILABLE = 5  # Flower's code for a message to a node that is offline
MOST_PAUSES = 20


@pytest.fixture
def link(tmp_path, monkeypatch):
    return SuperLink(tmp_path, monkeypatch)


class Killed(BaseException):
    """Ends the client at once."""


def refuse_connection(name):
    raise httpx.ConnectError("Connection refused")


def break_once(at):
    """A fault that breaks the connection in the first call of that name."""
    pending = {at}

    def fault(name):
        if name in pending:
            pending.clear()
            raise httpx.ReadError("Connection reset")

    return fault


def until(outcome):
    """Let the client run until `outcome` gives something, and return that."""
    for _ in range(MOST_PAUSES):
        yield
        if found := outcome():
            return found
    raise AssertionError("The client never got there.")


def idle():
    yield from until(lambda: False)


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize(
    "call", ["get-run", "pull-object", "confirm-message-received", "push-messages", "push-object"]
)
def test_a_broken_connection_loses_no_reply_and_repeats_no_step(link, call, when, warnings):
    def script():
        run = link.start_run()
        setattr(link, when, break_once(call))
        message = link.send(run)
        yield from until(lambda: "push-object" in link.calls and link.calls[-1] == "pull-messages")
        assert link.reply_to(message).content["count"]["seen"] == 1
        assert (yield from seen_in(link, run)) == 2

    assert link.serve(app_with(count), script()) == 0
    assert any("broke" in warning for warning in warnings)


def test_the_serverapp_is_told_of_a_message_that_was_lost_on_its_way(link):
    def script():
        run = link.start_run()
        link.after = break_once("pull-messages")
        lost = link.send(run)
        reply = yield from until(lambda: link.reply_to(lost))
        assert reply.error.code == NODE_UNAVAILABLE
        yield from until(link.online)
        assert (yield from seen_in(link, run)) == 1

    link.serve(app_with(count), script())


def test_an_outage_between_polls_keeps_the_node_online_and_is_logged_once(link, warnings):
    def script():
        run = link.start_run()
        assert (yield from seen_in(link, run)) == 1
        link.before = refuse_connection
        for _ in range(5):
            yield
        link.before = lambda name: None
        message = link.send(run)
        reply = yield from until(lambda: link.reply_to(message))
        assert reply.content["count"]["seen"] == 2
        assert "deactivate-node" not in link.calls

    link.serve(app_with(count), script())
    assert sum("cannot be reached" in warning for warning in warnings) == 1


@pytest.mark.parametrize("has_authentication", [True, False])
def test_it_outlives_a_superlink_that_forgets_it(link, has_authentication, warnings):
    link.has_authentication = has_authentication

    def script():
        link.restart()
        if has_authentication:
            yield from until(lambda: any("not registered" in warning for warning in warnings))
            link.register()
        yield from until(link.online)
        assert (yield from seen_in(link, link.start_run())) == 1

    assert link.serve(app_with(count), script()) == 0
    assert link.online() == []


@pytest.mark.parametrize("keeps_its_folder", [True, False])
def test_a_killed_client_rejoins_at_once_and_frees_the_round(link, tmp_path, keeps_its_folder):
    run = link.start_run()
    sent = []

    def die(message, context):
        link.before = refuse_connection
        raise Killed

    def first_life():
        sent.append(link.send(run))
        yield

    def second_life():
        assert link.reply_to(sent[0]).error.code == NODE_UNAVAILABLE
        yield from until(link.online)
        assert (yield from seen_in(link, run)) == 1

    with pytest.raises(Killed):
        link.serve(app_with(die), first_life(), f"--node-config=fsl-state='{tmp_path}/state'")
    link.before = lambda name: None
    folder = tmp_path / ("state" if keeps_its_folder else "other")
    options = [f"--node-config=fsl-state='{folder}'", "--max-retries=0"]
    exit_code = link.serve(app_with(count), second_life(), *options)
    assert exit_code == (0 if keeps_its_folder else 1)


def test_a_second_client_with_the_same_key_does_not_oust_the_first(link, capsys):
    def script():
        assert link.serve(app_with(count), idle()) == 2
        assert "same --auth-supernode-private-key" in capsys.readouterr().err
        assert "deactivate-node" not in link.calls
        yield

    assert link.serve(app_with(count), script()) == 0


@pytest.mark.parametrize(("offset", "said"), [(-60, "s ahead of"), (900, "s behind")])
def test_a_wrong_clock_is_named_and_the_client_returns_once_it_is_set(link, offset, said, warnings):
    def script():
        link.clock_offset = offset
        yield from until(lambda: any(said in warning for warning in warnings))
        link.clock_offset = 0
        yield from until(lambda: link.calls[-1] == "pull-messages")
        assert (yield from seen_in(link, link.start_run())) == 1

    assert link.serve(app_with(count), script()) == 0


def test_an_untrusted_certificate_ends_a_client_that_has_never_connected(link, capsys):
    def distrust(name):
        cause = ssl.SSLCertVerificationError()
        cause.verify_message = "self-signed certificate"
        raise httpx.ConnectError("TLS failed") from cause

    link.before = distrust
    assert link.serve(app_with(count), idle()) == 1
    assert "not trusted (self-signed certificate)" in capsys.readouterr().err


def test_a_client_without_a_key_is_told_to_register_one(link, capsys):
    assert link.serve(app_with(count), idle(), "--auth-supernode-private-key=absent") == 2
    assert main(["client", "--app=installed:app", "--superlink=superlink.invalid:1"]) == 1
    assert "admits only registered nodes" in capsys.readouterr().err


@pytest.mark.parametrize(("limit", "tries"), [("--max-retries=2", 3), ("--max-wait-time=0", 1)])
def test_it_gives_up_at_the_operators_limit(link, capsys, limit, tries):
    link.restart()
    assert link.serve(app_with(count), idle(), limit) == 1
    assert "key is not registered" in capsys.readouterr().err
    assert link.calls.count("activate-node") == tries


@pytest.mark.parametrize(
    ("option", "said"),
    [
        ("--insecure", "Node authentication needs TLS"),
        ("--superlink=https://host:1", "HOST:PORT"),
        ("--app=installed", "MODULE:NAME"),
        ("--app=no_such_module:app", "Cannot import no_such_module"),
        ("--app=installed:other", "has no other"),
        ("--app=json:loads", "needs a ClientApp"),
        ("--node-config=site=a", "--node-config cannot be read"),
        ("--node-config=site", "has no KEY=VALUE"),
        ("--node-config=fsl-federation = '/file' site=1", "has text that is no KEY=VALUE"),
        ("--run-config=epochs=2 lr= 0.1", "has text that is no KEY=VALUE"),
        ("--node-config=fsl-state='here'", "absolute paths"),
        ("--run-config=absent.toml", "--run-config cannot be read"),
        ("--root-certificates=absent.pem", "Cannot read absent.pem"),
        (f"--root-certificates={__file__}", "has no certificate"),
        (f"--auth-supernode-private-key={__file__}", "not a private ECDSA key"),
        ("--max-retries=-1", "at least 0"),
    ],
)
def test_a_bad_option_is_refused_before_any_call(link, capsys, option, said):
    assert link.serve(app_with(count), idle(), option) == 2
    assert said in capsys.readouterr().err
    assert link.calls == []


def test_polls_are_quick_within_a_run_and_rare_after_it():
    clock = Clock()
    ended = set()
    polls = pace.Pace(ended.__contains__, clock.monotonic)
    assert polls.pause(poll_took=0) == pace.PAUSE_BETWEEN_RUNS

    polls.note_message(run_id=7)
    assert polls.pause(poll_took=0) < 0.05
    assert polls.pause(poll_took=0.2) > 0.2
    clock.sleep(3600)
    assert polls.pause(poll_took=0) < 0.75

    ended.add(7)
    clock.sleep(10)
    assert polls.pause(poll_took=0) == pace.PAUSE_BETWEEN_RUNS
