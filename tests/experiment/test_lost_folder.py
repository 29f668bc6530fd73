"""A deployed run whose folder is lost, while its databases keep the model."""

import json
import shutil

import numpy as np
import pytest

from flwr_fsl import open_sealed
from tests.experiment.own_files import ITEMS, Shops
from tests.experiment.test_operators_settings import deployed, gate_of
from tests.flower.guarded import connect
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses", "no_plots")


def test_a_resume_goes_on_from_the_databases_with_the_saved_item_ids_as_its_catalogue(tmp_path):
    site = Site(tmp_path)
    shops = Shops(site.path / "shops", clients=4)
    for client in range(4):
        site.configs[f"client-{client}"]["fsl-data"] = str(shops.file(client))
    run = shops.outputs.path

    def train(*overrides):
        grid = connect(site, gate_of("model.dim=4"))
        shops.train(*deployed(site, "shops/run"), "clients=4", "rounds=1", *overrides, grid=grid)
        sealed = run / "fsl/model.sealed"
        return open_sealed(sealed, key=site.path / "owner.key", federation=site.file)["item.weight"]

    before = train()
    saved_ids = shutil.copy(run / "fsl/item_ids.json", tmp_path / "model.item_ids.json")
    shutil.rmtree(run)
    shops.said.clear()
    after = train(f"data.path={saved_ids}")

    assert np.array_equal(after, before)
    assert json.loads((run / "fsl/item_ids.json").read_text()) == ITEMS
    said = "\n".join(shops.said)
    assert "The journal is rebuilt from the databases" in said
    assert "in the order of that model's rows" in said
    assert "new run" not in said


def test_a_simulation_with_nothing_to_resume_is_a_new_run(tmp_path):
    shops = Shops(tmp_path)
    shops.train("rounds=1")
    assert f"{shops.outputs.path} has nothing to resume, so this is a new run." in shops.said
