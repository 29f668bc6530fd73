import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import flwr_fsl

PACKAGE = Path(flwr_fsl.__file__).parent
LAYERS = [
    "app",
    "audit",
    "recsys",
    "flower",
    "submodels",
    "storage",
    "protocol",
    "coding",
    "errors",
]


def imports(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


def test_imports_run_one_way():
    for position, layer in enumerate(LAYERS[:-1]):
        used = {name.split(".")[1] for name in imports(layer) if name.startswith("flwr_fsl.")}
        assert used and used <= (
            {"recsys", "errors"} if layer == "recsys" else set(LAYERS[position:])
        )


def test_the_protocol_has_no_flower_torch_or_io_and_nothing_has_pickle():
    assert not {name.split(".")[0] for name in imports("protocol")} & {
        "flwr",
        "torch",
        "os",
        "pathlib",
        "sqlite3",
        "time",
    }
    assert "pickle" not in {name for layer in LAYERS for name in imports(layer)}


DATABASE_NODES = """
import sys
from pathlib import Path
from flwr_fsl import FSL
from flwr_fsl.app import client_app, configuration
from flwr_fsl.flower.grids import LocalGrid
from tests import apps

clients = apps.client_app()
either = lambda m, c: (client_app.app if c.node_config["partition-id"] >= 4 else clients)(m, c)
config = client_app.instructions(configuration.load([]), "fsl")
strategy = FSL(tables=["table"], databases="nodes", directory=sys.argv[1], fraction_evaluate=0)
strategy.start(LocalGrid(either, 8), apps.initial(), 2, train_config=config)
print([name for name in ("flwr", "torch", "galois", "numba") if name in sys.modules])
"""


def test_a_database_node_works_without_torch(tmp_path):
    command = [sys.executable, "-c", DATABASE_NODES, str(tmp_path)]
    done = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "['flwr']" and (tmp_path / "model.sealed").exists()


def test_the_wheel_works_without_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path)]
    subprocess.run(build, cwd=PACKAGE.parent, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    assert (tmp_path / "flwr_fsl/py.typed").exists() and any(tmp_path.glob("*/licenses/LICENSE"))
    assert (tmp_path / "flwr_fsl/app/report.html").exists()
    code = "from flwr_fsl.app.configuration import *; print(CONFIGS, load(['seed=1']).seed)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == [str(tmp_path / "flwr_fsl/configs"), "1"]
