"""Tables that grow on database servers, which are never restarted for it."""

import pytest
import torch

from experiments.common import identical
from flwr_fsl import FSL, LocalGrid
from flwr_fsl.cli.main import main
from tests.growing import APP, LARGE, LARGEST, SMALL, TABLES, full_from_the_start, model
from tests.servers.site import Site

pytestmark = pytest.mark.usefixtures("no_pauses")


def train(site, sizes, rounds):
    strategy = FSL(
        tables=TABLES,
        fraction_evaluate=0,
        federation=site.file,
        coordinator_key=site.path / "coordinator.key",
        directory=site.path / "run",
        resume=True,
        grow=True,
        connect_timeout=0,
    )
    strategy.start(LocalGrid(APP, site.client_configs()), model(sizes), rounds)


def test_servers_grow_twice_with_one_away_and_the_owner_exports(tmp_path, capsys):
    with Site(tmp_path) as site:
        site.start()
        train(site, SMALL, 1)
        train(site, LARGE, 2)
        site.stop(1)
        train(site, LARGEST, 2)
        site.start(1)
        assert site.status() == 0
        assert "3 of 4 are current" in capsys.readouterr().out

        (tmp_path / "run/journal.sqlite").unlink()
        train(site, LARGEST, 3)
        assert site.status() == 0
        assert "4 of 4 are current" in capsys.readouterr().out

    output = tmp_path / "model.pt"
    keys = ["--key", str(tmp_path / "owner.key"), "--federation", str(site.file)]
    assert main(["export", str(tmp_path / "run"), "-o", str(output), *keys]) == 0
    assert identical(torch.load(output), full_from_the_start(LARGEST, 3))
