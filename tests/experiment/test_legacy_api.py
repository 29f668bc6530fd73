"""Only the SecAgg+ baseline needs Flower's legacy API.

Flower loads those packages itself, so the tests watch who asks for them, not `sys.modules`.
"""

import subprocess
import sys
from pathlib import Path

import pytest
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS

from flwr_fsl.flower import internals

WATCH = """
import builtins, sys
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
assert not main(["run", *small.split(), "strategies=[%s]", f"output_dir={sys.argv[1]}"])
"""


@pytest.mark.parametrize(
    ("code", "askers"),
    [
        (LIBRARY, []),
        (EXPERIMENT % "fsl,fedavg", []),
        (EXPERIMENT % "secaggplus", ["flwr_fsl.experiment.baselines.legacy_workflow:<module>"]),
    ],
    ids=["library", "experiment", "secaggplus"],
)
def test_who_imports_the_legacy_api(tmp_path, code, askers):
    command = [sys.executable, "-c", f"{WATCH}{code}print(sorted(askers))", tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1:] == [str(askers)], done.stderr


def test_the_mark_of_a_secagg_message_is_flowers():
    assert internals.SECAGG_RECORD == RECORD_KEY_CONFIGS
