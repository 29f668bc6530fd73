"""Databases as nodes: sealed channels, the federation file and the owner."""

import itertools

import pytest
import torch
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from flwr.common.serde import message_to_proto
from msgspec.structs import replace

from flwr_fsl import FSL, FSLError, InputError, open_sealed
from flwr_fsl.cli.main import main
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import CLIENT, Channel, address_of
from flwr_fsl.flower import calls
from flwr_fsl.flower.node import mod
from flwr_fsl.protocol.messages import (
    Answer,
    Blob,
    Commit,
    Envelope,
    EnvelopeKind,
    Phase,
    Plan,
    Reading,
    Reply,
    Request,
    Segment,
    Setup,
    Tag,
    Task,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.transfers import writes
from tests.apps import TappedGrid, after_add_one, assert_close, client_app, initial, partition

pytestmark = pytest.mark.usefixtures("no_pauses")


class Site:
    """A federation made with the operators' commands, on an in-process Grid."""

    def __init__(self, path, *overrides, databases=4, listed=True):
        self.path, self.file = path, path / "federation.toml"
        names = [
            "owner",
            *(f"database-{i}" for i in range(databases)),
            *(f"client-{i}" for i in range(4)),
        ]
        assert main(["keygen", *(str(path / f"{name}.key") for name in [*names, "stranger"])]) == 0
        members = [
            f"--{n.partition('-')[0]}={path / n}.pub" for n in names if listed or "client" not in n
        ]
        assert main(["federation", "create", "-o", str(self.file), *members, *overrides]) == 0
        self.configs = {name: self.config(name) for name in names[1:]}

    def config(self, name, key=None):
        config = {
            "fsl-federation": str(self.file),
            "fsl-key": str(self.path / f"{key or name}.key"),
        }
        if name.startswith("database"):
            return config | {"fsl-store": str(self.path / f"{key or name}.sqlite")}
        return config | {"partition-id": int(name[-1]), "fsl-state": str(self.path / name)}

    def connect(self, app=None):
        self.grid = TappedGrid(app or client_app(), list(self.configs.values()))
        return self.grid

    def train(self, rounds=1, grid=None, **options):
        options = {
            "federation": self.file,
            "directory": self.path / "run",
            "connect_timeout": 0,
        } | options
        strategy = FSL(tables=["table"], fraction_evaluate=0, resume=True, **options)
        self.result, self.events = (
            strategy.start(grid or self.connect(), initial(), rounds),
            strategy.events,
        )
        return self.model()

    def model(self, key="owner"):
        return open_sealed(
            self.path / "run/model.sealed", key=self.path / f"{key}.key", federation=self.file
        )


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_only_the_owner_gets_the_model(site, capsys):
    assert_close(site.train(2), after_add_one(2, range(4)))
    assert not site.result.arrays
    export = [
        "export",
        str(site.path / "run"),
        "-o",
        str(site.path / "model.pt"),
        "--federation",
        str(site.file),
    ]
    for key in [], ["--key", str(site.path / "database-0.key")]:
        assert main([*export, *key]) == 2 and "owner" in capsys.readouterr().err
    assert main([*export, "--key", str(site.path / "owner.key")]) == 0
    assert_close(torch.load(site.path / "model.pt", weights_only=True), site.model(), 0)
    assert main([*export, "--key", str(site.path / "owner.key")]) == 2  # never overwritten

    # It is the encryption that refuses a stranger, and not only the check of the file.
    pinned = Federation.load(site.file)
    replace(pinned, owner=keys.load_public(str(site.path / "stranger.pub"))).save(site.file)
    with pytest.raises(FSLError, match="no read came"):
        site.model("stranger")


def test_a_damaged_export_never_gives_a_wrong_model(site):
    site.train()
    sealed = site.path / "run/model.sealed"
    data = sealed.read_bytes()
    for position in range(0, len(data), 37):
        for changed in (
            data[:position],
            data[:position] + bytes([data[position] ^ 4]) + data[position + 1 :],
        ):
            sealed.write_bytes(changed)
            with pytest.raises(InputError):
                site.model()


def test_the_server_cannot_ask_for_the_model(site):
    with pytest.raises(InputError, match="evaluate_fn"):
        FSL(federation=site.file, directory=site.path).start(
            site.connect(), initial(), evaluate_fn=print
        )


@pytest.mark.parametrize("sealed", [True, False])
@pytest.mark.parametrize("randomness", ["seeded", "full"])
def test_the_coordinator_relays_no_share_seed_or_mask(sealed, randomness, tmp_path, monkeypatch):
    # Four teams can take the matrix write. Round 2 does, and round 3 takes point functions.
    monkeypatch.setattr(writes, "matrices_are_cheaper", lambda setup, plan: plan.round == 2)
    databases = 12 if randomness == "seeded" else 7
    settings = ["protocol.A=1", f"protocol.N={databases}", f"protocol.randomness={randomness}"]
    site = Site(tmp_path, *settings, databases=databases)
    secrets = []
    seal = Channel.seal

    def watched(channel, envelope, meaning):
        secrets.append(envelope)
        return seal(channel, envelope, meaning) if sealed else envelope

    monkeypatch.setattr(Channel, "seal", watched)
    if not sealed:
        monkeypatch.setattr(Channel, "open", lambda channel, envelope, meaning: envelope)
    site.train()
    passed = site.grid.passed
    (tmp_path / "database-3.sqlite").unlink()
    options = {"transfer": "own_rows", "max_rows": 2} if randomness == "seeded" else {}
    rounds = 3 if randomness == "seeded" else 2
    assert_close(site.train(rounds, **options), after_add_one(rounds, range(4)))

    relayed = b"".join(
        message_to_proto(m).SerializeToString() for pair in passed + site.grid.passed for m in pair
    )
    relayed += b"".join(path.read_bytes() for path in (tmp_path / "run").iterdir())
    found = {step: set() for step in EnvelopeKind}
    for envelope in secrets[::3] if randomness == "full" else secrets:
        found[envelope.kind].add(envelope.body.data.rstrip(b"\0")[-12:] in relayed)
    # This small union's subsets have so few bytes that they turn up anywhere by chance.
    del found[EnvelopeKind.SUBSETS]
    assert [step for step, hits in found.items() if hits - {not sealed}] == []
    own_rows = {
        EnvelopeKind.KEY,
        EnvelopeKind.CIPHER,
        EnvelopeKind.QUERY,
        EnvelopeKind.FETCHED,
        EnvelopeKind.ROOT,
        EnvelopeKind.POINTS,
        EnvelopeKind.SEEDS,
        EnvelopeKind.SUBSETS,
        EnvelopeKind.PARTS,
    }
    assert {e.kind for e in secrets} == set(EnvelopeKind) - (
        own_rows if randomness == "full" else set()
    )


def test_what_many_receive_is_encrypted_and_uploaded_once(site):
    site.train()
    replies = [calls.unpack(answer.content, Reply) for _, answer in site.grid.passed[8:]]
    reads = [
        e for r in replies for o in r.outcomes for e in o.outbox if e.kind is EnvelopeKind.READ
    ]
    # To the clients, and then to the owner.
    assert {(len(e.receivers), len(e.keys)) for e in reads} == {(4, 4), (1, 1)}


class Ends:
    def __init__(self):
        database, other, first, second, owner = (X25519PrivateKey.generate() for _ in range(5))
        texts = [keys.public_text(key) for key in (database, other, X25519PrivateKey.generate())]
        parameters = Parameters.resolve(N=3, D=2)
        self.federation = Federation(keys.public_text(owner), tuple(texts), parameters)
        self.names = [address_of(CLIENT, key) for key in (first, second)]
        self.sender, self.first_key = Channel("database-0", database, self.federation, 7), first
        self.first = Channel(self.names[0], first, self.federation, 7)
        self.second = Channel(self.names[1], second, self.federation, 7)
        self.request = Request(Setup("model", parameters, (Segment(1, 1),)), Commit(2, "a"), ())
        reading = Reading(Blob(), (0, 1), 0)
        plan = Plan((0, 1), ((0,), (1,)), ((0,),), 2, reading)
        self.task = Task(Tag("session", 3, Phase.WRITE, 9), Answer(plan, 0))
        self.meaning = self.sender.meaning(self.request, self.task)
        self.sealed = self.seal(self.names)

    def seal(self, receivers, step=EnvelopeKind.READ):
        envelope = Envelope(step, "database-0", tuple(receivers), Blob(b"shares"))
        return self.sender.seal(envelope, self.meaning)


def opens(channel, envelope, request, task):
    return channel.open(envelope, channel.meaning(request, task))


def test_an_altered_replayed_or_misdirected_envelope_does_not_open():
    ends = Ends()
    envelope, request, task = ends.sealed.only_for(ends.names[0]), ends.request, ends.task
    assert opens(ends.first, envelope, request, task).body == Blob(b"shares")

    def flips(blob):
        data = blob.data
        return [Blob(data[:i] + bytes([data[i] ^ 1]) + data[i + 1 :]) for i in range(len(data))] + [
            Blob(data[:-1]),
            Blob(),
        ]

    altered = [replace(envelope, body=body) for body in flips(envelope.body)]
    altered += [replace(envelope, keys=(wrap,)) for wrap in flips(envelope.keys[0])]
    altered += [
        replace(envelope, **change)
        for change in (
            {"kind": EnvelopeKind.MASK},
            {"sender": "database-1"},
            {"sender": "database-9"},
            {"keys": ()},
        )
    ]
    altered += [
        replace(envelope, commitment=other) for other in [None, *flips(envelope.commitment)]
    ]
    assert not any(opens(ends.first, other, request, task) for other in altered)
    for change in {"session": "other"}, {"round": 4}, {"phase": Phase.UNION}, {"attempt": 10}:
        other = replace(task, tag=replace(task.tag, **change))
        assert opens(ends.first, envelope, request, other) is None
    for change in {"head": Commit(1, "a")}, {"setup": replace(request.setup, model="other")}:
        assert opens(ends.first, envelope, replace(request, **change), task) is None
    later = Channel(ends.names[0], ends.first_key, ends.federation, 8)
    assert opens(later, envelope, request, task) is None
    assert opens(ends.second, replace(envelope, receivers=(ends.names[1],)), request, task) is None
    assert opens(ends.sender, replace(envelope, sender=ends.names[0]), request, task) is None


def test_one_receiver_cannot_forge_a_body_for_another():
    ends = Ends()
    wrap, bound = (
        ends.sealed.keys[0].data,
        ends.meaning(EnvelopeKind.READ, "database-0", ends.names[0]),
    )
    key = AESGCM(
        ends.first._cipher("database-0", EnvelopeKind.READ).decrypt(wrap[:12], wrap[12:], bound)[
            :32
        ]
    )
    assert key.decrypt(bytes(12), ends.sealed.body.data, None) == b"shares"
    forged = replace(
        ends.sealed.only_for(ends.names[1]), body=Blob(key.encrypt(bytes(12), b"forged", None))
    )
    assert ends.second.open(forged, ends.meaning) is None


def test_a_database_seals_nothing_for_the_coordinator_a_database_or_an_unlisted_client():
    ends = Ends()
    key, fellow = ends.names[0].partition("-")[2], ends.federation.databases[1]
    assert ends.seal(
        [f"coordinator-{key}", "database-1", f"client-{fellow}", "client-x", "owner"]
    ).receivers == ("owner",)
    assert ends.seal(["owner"], EnvelopeKind.MASK).receivers == ()
    ends.sender._federation = replace(ends.federation, clients=(key,))
    assert ends.seal(ends.names).receivers == (ends.names[0],)


@pytest.mark.parametrize(
    "step",
    [
        EnvelopeKind.MASK,
        EnvelopeKind.MULTIPLIER,
        EnvelopeKind.READ,
        EnvelopeKind.SUM,
        EnvelopeKind.CLOSING,
        EnvelopeKind.ROUTED,
        EnvelopeKind.SHARE,
        EnvelopeKind.PAD,
        EnvelopeKind.LOAD,
        EnvelopeKind.ANSWER,
    ],
)
def test_an_envelope_altered_on_the_way_counts_as_silence(step, site):
    grid, altered = site.connect(), []

    def alter(message):
        call = calls.unpack(message.content, calls.Call)
        for task in call.request.tasks if call.request and not altered else ():
            for envelope in [e for e in task.inbox if e.kind is step][:1]:
                altered.append(envelope)
                envelope.body.data = envelope.body.data[::-1]
                message.content[calls.RECORD] = calls.pack(call)[calls.RECORD]

    grid.on_request = alter
    model = site.train(grid=grid)
    senders = [f"client-{key}" for key in Federation.load(site.file).clients]
    heard = [
        i
        for i in range(4)
        if step not in (EnvelopeKind.ANSWER, EnvelopeKind.PAD) or senders[i] != altered[0].sender
    ]
    assert altered and len(heard) == 4 - (step in (EnvelopeKind.ANSWER, EnvelopeKind.PAD))
    assert_close(model, after_add_one(1, heard))
    assert site.events["liars"] == []


@pytest.mark.parametrize("weaker", [{"min_clients": 2}, {"delta": "1"}, {"J": 1}])
def test_a_coordinator_cannot_weaken_a_parameter(weaker, tmp_path):
    site = Site(tmp_path, "protocol.J=2")
    with pytest.raises(InputError, match=f"pins {next(iter(weaker))}="):
        site.train(**weaker)
    # A coordinator with a file of its own is refused by the nodes.
    pinned = Federation.load(site.file)
    replace(pinned, protocol=replace(pinned.protocol, **weaker)).save(tmp_path / "own.toml")
    with pytest.raises(
        InputError, match=f"8 refused: The federation file pins {next(iter(weaker))}="
    ):
        site.train(federation=tmp_path / "own.toml")
    assert not list(tmp_path.glob("client-*/*/*.state"))


def test_a_coordinator_cannot_bring_the_databases_into_its_own_process(site):
    with pytest.raises(InputError, match="keeps the databases out of the ServerApp"):
        site.train(federation=None)


def test_a_coordinator_cannot_swap_in_its_own_database(site):
    own = site.path / "own.toml"
    own.write_text(site.file.read_text())
    assert (
        main(
            [
                "federation",
                "replace",
                str(own),
                "--database",
                "1",
                "--key",
                str(site.path / "stranger.pub"),
            ]
        )
        == 0
    )
    site.configs["database-1"] = site.config("database-1", "stranger") | {
        "fsl-federation": str(own)
    }
    with pytest.raises(FSLError, match=r"came from databases \[1\]"):
        site.train(federation=own)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("database-2", "not a database's key"), ("client-3", "not a listed client's key")],
)
def test_a_wrong_key_and_an_unlisted_client_are_refused(name, cause, site, warnings):
    site.configs[name] = site.config(name, "stranger")
    assert_close(site.train(), after_add_one(1, range(3 if name == "client-3" else 4)))
    assert any(cause in text for text in warnings)


def test_a_node_cannot_list_itself_or_borrow_a_public_key(site, warnings, monkeypatch):
    own = site.path / "own.toml"
    replace(Federation.load(site.file), clients=None).save(own)
    site.configs["client-3"] = site.config("client-3", "stranger") | {"fsl-federation": str(own)}
    site.train()
    assert any("does not have its key" in text for text in warnings)

    greet, pinned = mod._greet, Federation.load(site.file).databases[0]
    borrowed = {"address": "database-0", "database": 0, "key": pinned}
    monkeypatch.setattr(
        mod,
        "_greet",
        lambda node, *rest: replace(greet(node, *rest), **borrowed if node.partition == 3 else {}),
    )
    assert_close(site.train(2), after_add_one(2, range(3)))
    assert any("does not hold the key" in text for text in warnings)


def test_without_a_list_a_client_needs_no_key_file(tmp_path):
    site = Site(tmp_path, listed=False)
    for index in range(4):
        del site.configs[f"client-{index}"]["fsl-key"]
    assert_close(site.train(), after_add_one(1, range(4)))


def test_a_database_is_replaced_under_a_new_key_while_the_run_goes_on(site):
    grid, count = site.connect(), itertools.count()

    def swap(message):
        if next(count) == 70:
            (old,) = (
                n for n, c in grid.contexts.items() if "database-2" in c.node_config["fsl-key"]
            )
            del grid.contexts[old]
            assert (
                main(
                    [
                        "federation",
                        "replace",
                        str(site.file),
                        "--database",
                        "2",
                        "--key",
                        str(site.path / "stranger.pub"),
                    ]
                )
                == 0
            )
            grid.connect(site.config("database-2", "stranger"))

    grid.on_request = swap
    assert_close(site.train(5, grid), after_add_one(5, range(4)))
    assert site.events["repairs"] == 1 and (site.path / "stranger.sqlite").exists()


def test_a_new_run_cannot_overwrite_a_stored_model(site):
    site.train()
    strategy = FSL(tables=["table"], federation=site.file, directory=site.path / "another")
    with pytest.raises(FSLError, match="another model"):
        strategy.start(site.connect(), initial(), 1)
    assert_close(site.train(2), after_add_one(2, range(4)))


def test_a_simulation_sets_up_its_own_federation(tmp_path):
    def rows(message, context):
        assert context.node_config["num-partitions"] == 4
        return {"table": [partition(context), 10]}

    strategy = FSL(tables=["table"], databases="nodes", directory=tmp_path, fraction_evaluate=0)
    strategy.start(TappedGrid(client_app(mod=mod.FSLMod(rows)), 8), initial(), 1)
    model = open_sealed(
        tmp_path / "model.sealed",
        key=tmp_path / "keys/owner.key",
        federation=tmp_path / "federation.toml",
    )
    assert_close(model, after_add_one(1, range(4)))


def test_private_keys_are_for_their_owner_alone(site, capsys):
    key = site.path / "owner.key"
    before = key.read_bytes()
    assert key.stat().st_mode & 0o777 == 0o600
    assert main(["keygen", str(key)]) == 2 and key.read_bytes() == before
    assert main(["keygen", str(site.path / "bundled.json")]) == 2
    key.chmod(0o640)
    with pytest.raises(InputError, match="chmod 600"):
        keys.load_private(key)
    with pytest.raises(InputError, match="not a public key") as caught:
        keys.load_public(str(key))
    assert before.decode().splitlines()[1] not in str(caught.value) + capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace("format = 1", "format = 5"), "format 5"),
        (lambda text: text.replace("clients = [", "cleints = ["), "unknown field `cleints`"),
        (lambda text: text.replace("N = 4", "N = 5"), "as many database keys"),
        (lambda text: text.replace("J = 1", "J = 0"), "E ≤ J"),
        (lambda text: text.replace("fsl1_", "fsl1_a", 1), "not a public key"),
        (lambda text: text[:100], "not a usable federation file"),
    ],
)
def test_a_broken_federation_file_is_refused_by_cause(change, cause, site):
    site.file.write_text(change(site.file.read_text()))
    with pytest.raises(InputError, match=cause):
        Federation.load(site.file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_federation_file_survives_other_editors(encoding, site):
    before = Federation.load(site.file)
    site.file.write_bytes(site.file.read_text().replace("\n", "\r\n").encode(encoding))
    assert Federation.load(site.file) == before
