"""The command line, with runtime=local."""

import csv
import json
import re
import subprocess
import sys
from collections import Counter
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
import yaml

from experiments import kill_and_resume
from experiments.common import FLWR_FSL, identical, model
from flwr_fsl.cli.main import main
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.results import prediction
from flwr_fsl.flower.grids import LocalGrid

SMALL = [
    "runtime=local",
    "data=synthetic",
    "data.items=400",
    "data.rows_per_client=60",
    "clients=6",
    "rounds=3",
    "model.dim=7",
]


def run(path, *overrides, base=SMALL):
    assert main(["run", *base, f"output_dir={path}", *overrides]) == 0
    return json.loads((path / "summary.json").read_text())


def refused(capsys, *arguments):
    assert main(list(map(str, arguments))) == 2
    return capsys.readouterr().err


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain")
    return path, run(path, "eval_every=2")


@pytest.fixture
def ratings(tmp_path):
    """Even users like the first items and odd users the last, under awkward ids."""
    rng, lines = np.random.default_rng(0), ["user;item;rating"]
    for user in range(30):
        lines += [
            f"{user:03};={item + 20 * (user % 2):04}<b>;4,5"
            for item in rng.choice(20, 12, replace=False)
        ]
    path = tmp_path / "my ratings é.csv"
    path.write_text("\n".join(lines), encoding="utf-8-sig")
    return path


def test_a_run_writes_what_the_manual_says(plain):
    path, summary = plain
    assert summary["data"] == {"users": 18, "items": 400, "interactions": 198}
    assert summary["protocol"] == {"N": 4, "D": 3, "E": 1, "J": 1, "A": 0, "delta": 0, "leak": 0}
    for name in "fsl", "fedavg":
        assert summary[name]["rounds"] == 3 and model(path, name)["item.weight"].shape == (400, 8)
        for key in "hr10", "ndcg10", "hr10_full", "ndcg10_full":
            assert summary[name][key] == pytest.approx(summary["fedavg"][key], abs=1e-5)
        assert summary[name]["seconds_per_round"] > 0 and summary[name]["bytes_per_client"] > 0
    assert 0.4 < summary["fsl"]["union_fraction"] < 0.7 and not any(
        summary["fsl"]["events"].values()
    )
    lines = [json.loads(line) for line in (path / "metrics.jsonl").read_text().splitlines()]
    assert [(line["strategy"], line["round"], "hr10" in line) for line in lines] == [
        (name, round, round > 1) for name in ("fsl", "fedavg") for round in (1, 2, 3)
    ]
    assert yaml.safe_load((path / "config.yaml").read_text())["protocol"]["N"] == 4
    assert (path / "curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["mf", "neumf"])
def test_one_round_is_fedavgs_and_secaggpluss(name, tmp_path):
    run(
        tmp_path,
        "rounds=1",
        f"model={name}",
        "clients=9",
        "clients_per_round=5",
        "strategies=[fsl,fedavg,secaggplus]",
    )
    initial = configuration.load([*SMALL, f"model={name}"]).architecture.initial_shared(400, 0)
    assert np.abs(initial["item.weight"] - model(tmp_path)["item.weight"]).max() > 1e-2
    for key, array in model(tmp_path, "fedavg").items():
        assert np.abs(model(tmp_path)[key] - array).max() < 1e-5
        assert np.abs(model(tmp_path, "secaggplus")[key] - array).max() < 1e-4
        assert model(tmp_path, "secaggplus")[key].dtype == np.float32


def test_max_rows_bounds_the_rows_of_every_strategy_alike(tmp_path):
    summary = run(tmp_path, "rounds=1", "train.max_rows=10", "protocol.transfer=own_rows")
    initial = configuration.load(SMALL).architecture.initial_shared(400, 0)["item.weight"]
    ours, theirs = (model(tmp_path, name)["item.weight"] for name in ("fsl", "fedavg"))
    moved = (np.abs(theirs - initial) > 1e-5).any(axis=1).sum()
    assert 40 < moved <= 60 and np.abs(ours - theirs).max() < 1e-5
    assert not any(summary["fsl"]["events"].values())


@pytest.mark.parametrize(("order", "most_greeted"), [("fsl,fedavg", 2), ("fedavg", 27)])
def test_a_node_that_is_never_sampled_gets_at_most_one_message(
    order, most_greeted, tmp_path, monkeypatch
):
    counts, deliver = Counter(), LocalGrid.deliver
    monkeypatch.setattr(
        LocalGrid, "deliver", lambda g, m: counts.update([m.metadata.dst_node_id]) or deliver(g, m)
    )
    run(
        tmp_path,
        "clients=30",
        "clients_per_round=3",
        "rounds=1",
        "eval_every=0",
        f"strategies=[{order}]",
    )
    greeted = list(counts.values()).count(1)
    assert len(counts) - greeted == 3
    assert greeted <= most_greeted


def test_fedavg_does_not_depend_on_node_ids(plain, tmp_path):
    run(tmp_path, "strategies=[fedavg]")
    assert identical(model(tmp_path, "fedavg"), model(plain[0], "fedavg"))


OWN_ROWS = ["protocol.transfer=own_rows", "train.max_rows=60"]
LOSSES = [
    "faults.router_dropout=0.4",
    "faults.database_dropout=0.4",
    "faults.destroy_database_at=2",
]


@pytest.mark.parametrize(
    "overrides",
    [
        ["protocol.E=2", "protocol.delta=1/2"],
        ["protocol.E=3", "protocol.delta=1", "protocol.J=4", "protocol.D=4"],
        ["protocol.randomness=full", "protocol.A=1"],
        ["databases=nodes"],
        ["protocol.fraction_bits={item.weight:22}"],
        LOSSES,
        OWN_ROWS,
        [*OWN_ROWS, *LOSSES, "protocol.A=1", "faults.liars=1", "databases=nodes"],
        [*LOSSES, "protocol.A=1", "faults.liars=1"],
        [*LOSSES, "protocol.A=1", "faults.liars=1", "databases=nodes"],
        ["protocol.A=2", "faults.liars=2", "faults.lie=malformed", "databases=nodes"],
    ],
    ids=" ".join,
)
def test_the_model_is_bit_identical(overrides, plain, tmp_path):
    summary = run(tmp_path, "strategies=[fsl]", *overrides)
    assert identical(model(tmp_path), model(plain[0]))
    events = summary["fsl"]["events"]
    assert len(events["liars"]) == configuration.load(overrides).faults.liars
    if LOSSES[0] in overrides:
        assert events["router_replacements"] and events["database_dropouts"] and events["repairs"]


def test_all_faults_together_equal_the_clients_faults_alone_even_across_a_resume(plain, tmp_path):
    clients = [
        "strategies=[fsl]",
        "clients=10",
        "rounds=4",
        "faults.client_dropout=0.1",
        "faults.late=0.1",
    ]
    events = run(tmp_path / "clients", *clients)["fsl"]["events"]
    assert events["client_dropouts"] and events["late_answers"]
    run(tmp_path / "all", *clients, "faults=all", "databases=nodes", "rounds=2")
    run(tmp_path / "all", *clients, "faults=all", "databases=nodes", "resume=true")
    assert identical(model(tmp_path / "all"), model(tmp_path / "clients"))


def test_resume_goes_on_to_the_same_models(plain, tmp_path, capsys):
    run(tmp_path, "rounds=2", "strategies=[fedavg,fsl]")
    capsys.readouterr()
    summary = run(tmp_path, "resume=true")
    assert "fsl round 2/3" not in capsys.readouterr().out
    for name in "fsl", "fedavg":
        assert identical(model(tmp_path, name), model(plain[0], name))
        assert (summary[name]["rounds"], summary[name]["ndcg10"]) == (3, plain[1][name]["ndcg10"])


def test_kill_and_resume(monkeypatch, run_in_process):
    monkeypatch.setattr(kill_and_resume, "run", run_in_process)
    monkeypatch.setattr(sys, "argv", ["", "--kills", "3"])
    assert kill_and_resume.main() == 0


def test_results_are_never_overwritten_nor_resumed_with_other_settings(plain, capsys):
    before = {file: file.read_bytes() for file in plain[0].rglob("*.*") if file.is_file()}
    command = ["run", *SMALL, f"output_dir={plain[0]}"]
    assert "already holds results" in refused(capsys, *command)
    assert "seed was 0 and is now 1" in refused(capsys, *command, "resume=true", "seed=1")
    assert "protocol.E was 1" in refused(capsys, *command, "resume=true", "protocol.E=2")
    assert "already done 3 rounds" in refused(capsys, *command, "resume=true", "rounds=2")
    assert {file: file.read_bytes() for file in before} == before


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("protocol.e=2", "nearest is protocol.E"),
        ("round=2", "nearest is rounds"),
        ("+protocol.dleta=1", "nearest is protocol.delta"),
        ("data.items=5", "Add data=synthetic"),
        ("data=movielens", "ml100k"),
        ("protocol.E=2 protocol.D=2", "use D=3"),
        ("protocol.delta=2", "use delta=1"),
        ("protocol.weighting=rows", "one of examples, per_row, uniform"),
        ("strategies=[fedprox]", "one of fsl, fedavg, secaggplus"),
        ("protocol.fraction_bits=22.5", "fraction_bits is invalid"),
        ("protocol.fraction_bits={itme:3}", "nearest name is 'item.weight'"),
        ("protocol.transfer=own_rows", "needs train.max_rows"),
        ("protocol.transfer=own_rows train.max_rows=9 protocol.E=2", "needs J=1"),
        ("rounds=0", "rounds is invalid"),
        ("rounds=many", "rounds is invalid"),
        ("train.item_lr=nan", "train.item_lr is invalid"),
        ("faults.late=1.5", "faults.late is invalid"),
        ("faults.liars=1", "use protocol.A=1"),
        ("clients=2", "use clients=3"),
        ("clients_per_round=21", "use clients_per_round=20"),
        ("data=file", "add data.path"),
        ("data=file data.path=missing.csv", "missing.csv"),
        ("seed=1,2", "Add -m"),
        ("rounds", "key=value"),
        ("resume=true", "Add output_dir"),
        ("--config-dir nowhere", "does not exist"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(
    overrides, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert message in refused(capsys, "run", *overrides.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("faults.client_dropout=1", "min_clients"),
        ("faults.database_dropout=1", "quorum"),
        ("train.user_lr=1e30", "NaN"),
    ],
)
def test_a_run_that_stops_exits_with_1_and_leaves_no_model(override, cause, tmp_path, capsys):
    assert main(["run", *SMALL, f"output_dir={tmp_path}", override, "train.batch_size=2"]) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.rglob("model.npz"))


def test_a_users_file_goes_from_run_to_recommend_and_export(ratings, tmp_path, capsys):
    base, path = ["runtime=local", "data=file", f"data.path={ratings}"], tmp_path / "run"
    summary = run(
        path,
        "clients=32",
        "rounds=25",
        "strategies=[fsl]",
        "protocol.weighting=per_row",
        "eval_every=0",
        base=base,
    )
    assert (
        summary["data"] == {"users": 30, "items": 40, "interactions": 360}
        and summary["fsl"]["hr10"] is None
    )
    assert "2 of the clients have no user" in capsys.readouterr().out

    for user, liked in ("006", range(20)), ("007", range(20, 40)):
        assert main(["recommend", str(path), "--user", user, "--top", "4"]) == 0
        items = [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]]
        assert len(items) == 4 and set(items) <= {f"={item:04}<b>" for item in liked}
        assert not any(f"{user};{item};" in ratings.read_text() for item in items)
    assert "such as '000'" in refused(capsys, "recommend", path, "--user", "7")

    assert main(["export", str(path), "-o", str(tmp_path / "model.pt")]) == 0
    assert identical(torch.load(tmp_path / "model.pt", weights_only=True), model(path))
    in_file = dict.fromkeys(line.split(";")[1] for line in ratings.read_text().splitlines()[1:])
    assert json.loads((tmp_path / "model.item_ids.json").read_text()) == list(in_file)

    ratings.write_text(ratings.read_text() + "\n000;new;1")
    assert "has changed" in refused(capsys, "recommend", path, "--user", "007")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))


def test_a_sweep_becomes_a_page_and_a_csv_in_which_text_stays_text(ratings, tmp_path):
    ratings.write_text(ratings.read_text("utf-8-sig").replace("user;", "=<script>$x^$;", 1))
    columns = ["data.user_column='=<script>$x^$',0", "data.item_column=item", "data.header=true"]
    sweep = [
        "runtime=local",
        "data=file",
        f"data.path={ratings}",
        "clients=4",
        "rounds=1",
        "seed=0,1",
        *columns,
    ]
    assert main(["run", "-m", *sweep, f"output_dir={tmp_path / 'sweep'}"]) == 0
    assert main(["report", str(tmp_path / "sweep")]) == 0
    text = (tmp_path / "sweep/report.html").read_text()
    tags = Page(text).tags
    assert (
        "=&lt;script&gt;" in text
        and "±" in text
        and not any(tag in ("script", "link") for tag, _ in tags)
    )
    assert [attributes["src"][:22] for _, attributes in tags if "src" in attributes] == [
        "data:image/png;base64,"
    ] * 3
    with (tmp_path / "sweep/report.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 8 and {row["data.user_column"] for row in rows} == {"'=<script>$x^$", "0"}
    summary = json.loads((tmp_path / "sweep/3/summary.json").read_text())
    assert (rows[-1]["strategy"], float(rows[-1]["ndcg10"])) == (
        "fedavg",
        summary["fedavg"]["ndcg10"],
    )


def test_a_report_needs_a_run(plain, tmp_path, capsys):
    assert main(["report", str(plain[0]), "-o", str(tmp_path / "one.html")]) == 0
    assert "most popular" in (tmp_path / "one.html").read_text()
    assert "no finished run" in refused(capsys, "report", tmp_path)


def test_status_tells_current_stale_and_missing(tmp_path, capsys):
    run(tmp_path, "strategies=[fsl]", "rounds=1", "protocol.N=6")
    stores = [tmp_path / f"fsl/databases/database-{index}.sqlite" for index in range(6)]
    old = stores[1].read_bytes()
    run(tmp_path, "strategies=[fsl]", "protocol.N=6", "resume=true")
    stores[1].write_bytes(old)
    stores[4].unlink()
    capsys.readouterr()
    assert main(["status", str(tmp_path)]) == 0
    _, *lines, total = capsys.readouterr().out.splitlines()
    assert [line.split()[1] for line in lines] == [
        "current",
        "stale",
        "current",
        "current",
        "missing",
        "current",
    ]
    assert "1 more may be lost" in total
    stores[0].write_bytes(b"damaged" * 200)
    stores[2].unlink()
    assert main(["status", str(tmp_path)]) == 1


@pytest.mark.parametrize(
    "overrides",
    [
        "",
        "data.items=100 clients=5",
        "protocol.E=2 protocol.delta=0.5 protocol.weighting=per_row",
        "protocol.A=1 databases=nodes",
        "model.dim=300 data.items=2000",
        "protocol.A=1 protocol.randomness=full",
        "protocol.transfer=own_rows train.max_rows=100 model=neumf",
        "protocol.transfer=own_rows train.max_rows=64 protocol.A=1 databases=nodes",
        "protocol.transfer=own_rows train.max_rows=64 clients=24 model.dim=8",
        "protocol.transfer=own_rows train.max_rows=64 model.dim=2 protocol.A=1 protocol.N=12",
        "data.items=90000 data.rows_per_client=1000 model.dim=1 protocol.weighting=per_row",
        "protocol.transfer=own_rows train.max_rows=64 model.dim=2 protocol.weighting=per_row",
        "model=neumf clients=40 clients_per_round=8 rounds=4",
        "databases=servers model.dim=2 data.rows_per_client=20",
    ],
)
def test_the_plan_is_within_5_percent_of_a_measured_run(overrides, tmp_path):
    given = [
        "runtime=local",
        "data=synthetic",
        "data.items=20000",
        "clients=8",
        "rounds=3",
        "eval_every=0",
        *overrides.split(),
    ]
    predicted, summary = prediction.predict(configuration.load(given)), run(tmp_path, base=given)
    assert predicted.bytes_per_client == pytest.approx(summary["fsl"]["bytes_per_client"], rel=0.05)
    assert predicted.fedavg_bytes_per_client == pytest.approx(
        summary["fedavg"]["bytes_per_client"], rel=0.05
    )
    assert predicted.union_fraction == pytest.approx(summary["fsl"]["union_fraction"], rel=0.05)
    stored = (tmp_path / "fsl/databases/database-0.sqlite").stat().st_size
    assert predicted.store_bytes == pytest.approx(stored, rel=0.05, abs=5000)


@pytest.mark.parametrize(
    ("overrides", "verdict"),
    [
        ("data.items=100000", r"own_rows train.max_rows=100 .* cheaper"),
        ("data.items=100 clients=3", r"transfer=union .* cheaper"),
        ("protocol.E=2", r"Only protocol.transfer=union is possible: .* needs J=1"),
    ],
)
def test_the_plan_says_which_transfer_is_cheaper(overrides, verdict, capsys):
    assert main(["plan", "data=synthetic", *overrides.split()]) == 0
    assert re.search(verdict, capsys.readouterr().out)


def test_users_can_add_their_own_configuration_folder(tmp_path, capsys):
    (tmp_path / "protocol").mkdir()
    (tmp_path / "protocol/strict.yaml").write_text("E: 2\ndelta: 1/2\n")
    assert main(["plan", "protocol=strict", "--config-dir", str(tmp_path), "data=synthetic"]) == 0
    shown = capsys.readouterr().out
    assert (
        "N=5" in shown
        and "E=2 databases learn 5/11 (45.5%)" in shown
        and "fewer bytes than FedAvg" in shown
    )


@pytest.mark.parametrize(
    ("arguments", "heavy"), [(["--help"], ["numpy", "hydra"]), (["plan", "data=synthetic"], [])]
)
def test_quick_commands_load_nothing_heavy(arguments, heavy):
    done = subprocess.run(
        [FLWR_FSL[0], "-X", "importtime", *FLWR_FSL[1:], *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded and not loaded & {
        "torch",
        "flwr",
        "galois",
        "numba",
        "matplotlib",
        *heavy,
    }
