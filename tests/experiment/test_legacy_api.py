"""Of a simulation's parts, only the SecAgg+ baseline needs Flower's legacy API.

Flower loads those packages itself, so the tests watch who asks for them, not `sys.modules`.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS

from flwr_fsl.flower import internals

WATCH = """
import builtins, sys, tempfile
real, askers = builtins.__import__, set()

def watch(name, globals=None, locals=None, fromlist=(), level=0):
    asker = (globals or {}).get("__name__", "")
    for full in (name, *(f"{name}.{part}" for part in fromlist or ())):
        legacy = full.split(".")[:2] in [["flwr", p] for p in "client common server compat".split()]
        if legacy and asker.startswith("flwr_fsl"):
            askers.add(f"{asker}:{sys._getframe(1).f_code.co_name}")
    return real(name, globals, locals, fromlist, level)

builtins.__import__ = watch
"""
LIBRARY = """
from flwr_fsl import FSL, FSLMod, open_sealed
from flwr_fsl.cli import node_status
from flwr_fsl.experiment import client_app, server_app
from flwr_fsl.flower.grids import LocalGrid
from tests import apps
FSL(tables=["table"], fraction_evaluate=0).start(LocalGrid(apps.client_app(), 4), apps.initial(), 1)
"""
EXPERIMENT = """
from flwr_fsl.cli.main import main
small = "runtime=local data=synthetic data.items=400 data.rows_per_client=60 clients=4 rounds=1"
folder = tempfile.mkdtemp(dir=sys.argv[1])
assert not main(["run", *small.split(), "strategies=[%s]", f"output_dir={folder}"])
"""
STAGES = {
    "library": LIBRARY,
    "experiment": EXPERIMENT % "fsl,fedavg",
    "secaggplus": EXPERIMENT % "secaggplus",
}


@pytest.fixture(scope="module")
def askers_after(tmp_path_factory):
    """By stage, all who have asked so far. One process runs the stages, to import torch once."""
    code = WATCH
    for stage, source in STAGES.items():
        code += f"{source}print('askers', '{stage}', *sorted(askers))\n"
    folder = tmp_path_factory.mktemp("runs")
    # The fixture that keeps clients' notes out of the home folder runs only after this one.
    env = os.environ | {"XDG_STATE_HOME": str(folder / "state")}
    command = [sys.executable, "-c", code, folder]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reports = [line.split() for line in done.stdout.splitlines() if line.startswith("askers ")]
    return {stage: askers for _, stage, *askers in reports}


@pytest.mark.parametrize(
    ("stage", "askers"),
    [
        ("library", []),
        ("experiment", []),
        ("secaggplus", ["flwr_fsl.experiment.baselines.legacy_workflow:<module>"]),
    ],
    ids=list(STAGES),
)
def test_who_imports_the_legacy_api(askers_after, stage, askers):
    assert askers_after[stage] == askers


def test_the_mark_of_a_secagg_message_is_flowers():
    assert internals.SECAGG_RECORD == RECORD_KEY_CONFIGS
