"""Runs whose databases are servers."""

import base64
import json
import logging
import math
import signal
import subprocess
import sys
import threading
import urllib.request
from contextlib import suppress

import psutil
import pytest
from msgspec.structs import replace

from experiments.common import FLWR_FSL, identical, model
from flwr_fsl import FSL, FSLError, InputError, LocalGrid, Privacy
from flwr_fsl.cli.main import main
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.protocol.messages import Deal, EnvelopeKind
from flwr_fsl.protocol.roles.database import Database
from flwr_fsl.servers import bodies
from flwr_fsl.servers.link import Link, TooSlowError
from flwr_fsl.servers.service import DatabaseService
from tests.apps import after_add_one, arrays_of, assert_close, client_app, initial
from tests.flower.test_nodes import Site as NodeSite
from tests.protocol.writes import prefer
from tests.servers.site import Site
from tests.storage.damage import change_record

pytestmark = pytest.mark.usefixtures("no_pauses")

SMALL = ["runtime=local", "strategies=[fsl]", "data=synthetic", "data.items=300", "clients=6"]
SMALL += ["data.rows_per_client=20", "model.dim=4", "rounds=3", "train.max_rows=20"]


def embedded(rounds):
    strategy = FSL(tables=["table"], fraction_evaluate=0)
    return arrays_of(strategy.start(LocalGrid(client_app(), 4), initial(), rounds).arrays)


@pytest.mark.parametrize("options", [{}, {"transfer": "own_rows", "max_rows": 2}], ids=str)
def test_a_server_comes_back_and_another_is_replaced_in_a_run_with_tls(
    options, tmp_path, capsys, monkeypatch
):
    # Own rows then take matrices while all four are up, and point functions while one is not.
    prefer(monkeypatch, "matrices")

    def meddle(report):
        if report.round == 1:
            site.stop(1)
            assert site.status() == 0 and "3 of 4 are current" in capsys.readouterr().out
        elif report.round == 2:
            site.start(1)
        elif report.round == 3:
            site.stop(2)
            spare = ["--database", "2", "--key", str(tmp_path / "stranger.pub")]
            assert main(["federation", "replace", str(site.file), *spare]) == 0
            site.start(2, name="stranger")

    with Site(tmp_path, tls=True) as site:
        site.start()
        assert identical(site.train(5, callback=meddle, **options), embedded(5))
        assert site.strategy.events["repairs"] == 2
        assert site.status() == 0 and "4 of 4 are current" in capsys.readouterr().out


def test_a_round_takes_two_flower_exchanges(tmp_path):
    with Site(tmp_path) as site:
        site.start().train(3, timeout=math.inf)
        assert site.strategy.costs[2]["exchanges"] == 2


def test_status_has_each_server_check_its_rows(tmp_path, capsys):
    with Site(tmp_path) as site:
        site.start().train()
        change_record(tmp_path / "database-2.sqlite", 5, lambda record: bytes(len(record)))
        assert site.status() == 0
    text = capsys.readouterr().out
    assert "fails its checksum" in text and "3 of 4 are current" in text


def test_a_server_that_hangs_is_waited_for_once(tmp_path, monkeypatch):
    answer, call, release, overdue = DatabaseService.answer, Link.call, threading.Event(), []

    def watched(self, sent, timeout):
        # Only a call that will hang gets a short deadline, so a busy machine fails no other.
        if self._address == site.address(3) and hangs(sent) and not release.is_set():
            timeout = 0.3
        try:
            return call(self, sent, timeout)
        except TooSlowError:
            overdue.extend(filter(None, [sent.request]))
            raise

    def hangs(call):
        return call.request and call.request.head

    def hanging(self, call):
        if self.index == 3 and hangs(call):
            release.wait()
        return answer(self, call)

    def wake(report):
        if report.round == 3:
            release.set()

    monkeypatch.setattr(DatabaseService, "answer", hanging)
    monkeypatch.setattr(Link, "call", watched)
    with Site(tmp_path) as site:
        try:
            site.start()
            assert_close(site.train(3, callback=wake), after_add_one(3, range(4)))
        finally:
            release.set()
        assert site.strategy.events["database_dropouts"] == 1
        assert len(overdue) == 1


def test_a_server_holds_the_coordinator_to_its_own_federation_file(tmp_path):
    with Site(tmp_path) as site:
        pinned = Federation.load(site.file)
        weaker = replace(pinned.protocol, min_clients=2)
        replace(pinned, protocol=weaker).save(tmp_path / "weaker.toml")
        site.start()
        site.file = tmp_path / "weaker.toml"  # The clients have it too, but not the servers.
        with pytest.raises(FSLError, match="pins min_clients=3"):
            site.train()


def envelopes(request, reply):
    received = [envelope for task in request.tasks for envelope in task.inbox]
    return received + [envelope for outcome in reply.outcomes for envelope in outcome.outbox]


def test_no_share_or_mask_passes_the_coordinator_in_the_clear(tmp_path, monkeypatch):
    secrets, relayed, handle, call = [], [], Database.handle, Link.call

    def plain(self, request):
        reply = handle(self, request)
        secrets.extend((e.kind, e.body.data.rstrip(b"\0")[-12:]) for e in envelopes(request, reply))
        return reply

    def watched(self, sent, timeout):
        reply = call(self, sent, timeout)
        relayed.extend([*bodies.pack(sent), *bodies.pack(reply)])
        return reply

    monkeypatch.setattr(Database, "handle", plain)
    monkeypatch.setattr(Link, "call", watched)
    with Site(tmp_path) as site, suppress(FSLError):
        site.start().train(1)
    seen = b"".join(relayed)
    assert [step for step, end in secrets if len(end) == 12 and end in seen] == []
    assert {
        EnvelopeKind.LOAD,
        EnvelopeKind.MASK,
        EnvelopeKind.READ,
        EnvelopeKind.ANSWER,
        EnvelopeKind.SHARE,
    } <= {s for s, _ in secrets}


def test_a_servers_log_has_no_key_share_or_mask(tmp_path, monkeypatch, caplog):
    def spellings(secret):
        """As any text would have a stretch of it. Base 64 depends on where its triples begin."""
        part = secret.rstrip(b"\0")[-15:]
        in_base64 = [base64.b64encode(part[start:][:12]).decode() for start in range(3)]
        return [part.hex(), repr(b"'\"" + part)[5:-1], *in_base64] * (len(set(part)) > 8)

    def watched(self, request):
        reply = handle(self, request)
        secrets.extend(envelope.body.data for envelope in envelopes(request, reply))
        if request.head and self.index == 0 and next(failures, None):
            raise RuntimeError("a fault with all of a request at hand")
        return reply

    def replay(self, sent, timeout):
        reply = call(self, sent, timeout)
        if sent.request and sent.request.head:
            call(self, sent, timeout)
        return reply

    secrets, failures, handle, call = [], iter([True]), Database.handle, Link.call
    monkeypatch.setattr(Database, "handle", watched)
    monkeypatch.setattr(Link, "call", replay)
    monkeypatch.setattr(logging.getLogger("flwr.fsl"), "handlers", [caplog.handler])
    with Site(tmp_path) as site, caplog.at_level(logging.DEBUG, "flwr.fsl"):
        site.start().train(2)
    secrets += [
        keys.load_private(key).private_bytes_raw()
        for key in tmp_path.glob("*.key")
        if key.stem != "tls"
    ]
    forms = {form for secret in secrets for form in spellings(secret)}
    assert all(text in caplog.text for text in ("A task was refused", "Traceback", "holds round 2"))
    assert len(forms) > 100 and [form for form in forms if form in caplog.text] == []


def test_a_restarted_server_does_not_take_part_in_an_attempt_again(tmp_path, monkeypatch):
    calls, answer = [], DatabaseService.answer

    def watched(self, call):
        calls.extend([call] * (self.index == 0 and bool(call.request)))
        return answer(self, call)

    def replayed():
        site.stop(0)
        site.start(0)
        return site.link().call(deal, 10).outcomes[0].problem

    monkeypatch.setattr(DatabaseService, "answer", watched)
    with Site(tmp_path) as site:
        site.start().train(1)
        deal = next(c for c in calls if isinstance(c.request.tasks[0].order, Deal))
        assert "already taken part" in replayed().text
        (tmp_path / "database-0.sqlite.attempts").unlink()
        assert replayed() is None


def test_stores_move_from_nodes_to_servers_and_back(tmp_path):
    nodes = NodeSite(tmp_path)
    nodes.train(1)
    assert nodes.file.read_text().startswith("format = 1")
    (tmp_path / "other").mkdir()
    with Site(tmp_path / "other") as site:
        coordinator = tmp_path / "other/coordinator.key"
        addresses = [f"--address={site.address(index)}" for index in range(4)]
        command = ["servers", str(nodes.file), f"--coordinator={coordinator.with_suffix('.pub')}"]
        assert main(["federation", *command, *addresses]) == 0
        for name in "tls.pem", "tls.key", "coordinator.key":
            (tmp_path / "other" / name).rename(tmp_path / name)
        site.path, site.file = tmp_path, nodes.file
        assert identical(site.start().train(2), embedded(2))
        assert site.strategy.events["repairs"] == 0
    assert identical(nodes.train(3, databases="nodes"), embedded(3))


def test_privacy_works_with_servers(tmp_path):
    with Site(tmp_path, "privacy.epsilon=1e6", "privacy.clip=4") as site:
        assert_close(site.start().train(2), after_add_one(2, range(4)), 0.04)
        with pytest.raises(InputError, match="pins privacy"):
            site.train(2, privacy=Privacy(1e5))


def test_trouble_with_the_servers_is_named_before_training(tmp_path):
    with Site(tmp_path, tls=True) as site:
        site.start(0, 1)
        site.stop(2)
        site.stop(3)
        for options, cause in (
            ({}, "needs 3, and has 2. Database 2: https://127.0.0.1.* does not answer"),
            ({"root_certificates": None, "connect_timeout": 600}, "certificate .* is not trusted"),
            ({"root_certificates": tmp_path / "owner.pub"}, "as root certificates"),
            ({"coordinator_key": None}, "need coordinator_key"),
            ({"coordinator_key": tmp_path / "owner.key"}, "not the coordinator's key"),
        ):
            with pytest.raises(InputError, match=cause):
                site.train(**options)


@pytest.mark.parametrize(
    "address",
    [
        "db.example:9000",
        "ftp://a:1",
        "https://a:99999",
        "https://a:0",
        "https://u:p@a",
        "http://a b",
        "http://127.0..1:1",
    ],
)
def test_a_bad_address_is_refused_and_the_file_is_kept(address, tmp_path, capsys):
    with Site(tmp_path) as site:
        before = site.file.read_bytes()
        change = ["--database=0", f"--key={tmp_path}/stranger.pub", f"--address={address}"]
        assert main(["federation", "replace", str(site.file), *change]) == 2
        assert "https://host:port" in capsys.readouterr().err and site.file.read_bytes() == before


SERVE = ["serve", "--key=database-0.key", "--federation=federation.toml"]
SERVE += ["--store=database-0.sqlite"]


def serving(site):
    command = [sys.executable, "-X", "importtime", *FLWR_FSL[1:], *SERVE]
    return subprocess.Popen(command, cwd=site.path, stderr=subprocess.PIPE, text=True)


def test_the_command_loads_no_torch_outlasts_kill_9_and_stops_on_sigterm(tmp_path):
    def started():
        server, lines = serving(site), []
        servers.append(server)
        while not lines or "listens on" not in lines[-1]:
            lines.append(server.stderr.readline())
            assert lines[-1], "".join(lines[-5:])
        threading.Thread(target=lambda: lines.extend(server.stderr), daemon=True).start()
        return lines

    def meddle(report):
        if report.round == 1:
            servers[0].kill()
            servers[0].wait()
        elif report.round == 2:
            log.append(started())

    servers, log = [], []
    with Site(tmp_path) as site:
        try:
            site.stop(0)
            site.start(1, 2, 3)
            assert f"http://127.0.0.1:{site.ports[0]}, and its store is empty" in started()[-1]
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert opener.open(f"{site.address(0)}/health").read() == b"ok\n"
            assert identical(site.train(3, callback=meddle), embedded(3))
            servers[1].send_signal(signal.SIGTERM)
            assert servers[1].wait() == 0
        finally:
            for server in servers:
                server.kill()
    text = "".join(log[0])
    imported = {line.rpartition("|")[2].strip().split(".")[0] for line in log[0] if "|" in line}
    assert "uvicorn" in imported and not imported & {"torch", "ray", "flwr", "hydra"}
    assert "The store holds round 3" in text and "Traceback" not in text


@pytest.mark.parametrize(
    "options, cause",
    [
        (["--key=client-0.key"], "not a database's key"),
        (["--tls-certificate=tls.pem"], "needs both"),
        (["--tls-certificate=tls.pem", "--tls-key=owner.key"], "for TLS"),
        (["--store=federation.toml/store"], "Cannot write beside"),
        (["--store=database-0.key"], "is not a store"),
        (["--store=."], "is not a store"),
        (["--store=database-1.sqlite"], "Another server is using"),
        ([], "Cannot listen on 127.0.0.1"),
    ],
)
def test_the_command_names_what_is_wrong(options, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("flwr_fsl.servers.service.LOCK_WAIT", 0)
    with Site(tmp_path) as site:
        site.start(1)
        assert main([*SERVE, *options]) == 2
        assert cause in capsys.readouterr().err.splitlines()[-1]


def children():
    return [child for child in psutil.Process().children() if "flwr_fsl" in str(child.cmdline())]


@pytest.mark.parametrize("transfer", ["union", "own_rows"])
def test_a_simulation_runs_its_own_servers_through_every_fault(transfer, tmp_path):
    faults = ["protocol.A=1", "faults.liars=1", "faults.database_dropout=0.1"]
    faults += ["faults.destroy_database_at=2", "faults.router_dropout=0.2"]
    servers = [*faults, f"protocol.transfer={transfer}", "databases=servers"]
    for name, overrides in ("servers", servers), ("embedded", []):
        assert main(["run", *SMALL, *overrides, f"output_dir={tmp_path / name}"]) == 0
    assert identical(model(tmp_path / "servers"), model(tmp_path / "embedded"))
    events = json.loads((tmp_path / "servers/summary.json").read_text())["fsl"]["events"]
    assert events["repairs"] and len(events["liars"]) == 1
    assert main(["status", str(tmp_path / "servers")]) == 0 and not children()


def test_a_simulation_restarts_a_killed_server_and_stops_all_after_an_error(tmp_path):
    def meddle(report):
        if report.round == 1:
            children()[0].kill()
        elif report.round == 3:
            assert len(children()) == 4
            raise KeyboardInterrupt

    options = {"databases": "servers", "directory": tmp_path, "fraction_evaluate": 0}
    with pytest.raises(KeyboardInterrupt):
        FSL(tables=["table"], callback=meddle, **options).start(
            LocalGrid(client_app(), 4), initial(), 4
        )
    assert not children()


def test_an_experiment_moves_between_nodes_and_servers_on_a_resume(tmp_path):
    for rounds, databases in enumerate(["nodes", "servers", "nodes"], 1):
        more = f"rounds={rounds}", f"databases={databases}", "resume=true"
        assert main(["run", *SMALL, *more, f"output_dir={tmp_path / 'moved'}"]) == 0
    assert main(["run", *SMALL, f"output_dir={tmp_path / 'plain'}"]) == 0
    assert identical(model(tmp_path / "moved"), model(tmp_path / "plain"))
