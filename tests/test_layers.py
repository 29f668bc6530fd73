import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import flwr_fsl

PACKAGE = Path(flwr_fsl.__file__).parent
# A folder imports only from those after it. Folders on one line know nothing of each other.
LAYERS = [
    ["cli"],
    ["cli/parser"],
    ["experiment/launch"],
    ["experiment"],
    ["experiment/baselines", "experiment/faults", "experiment/own_data", "experiment/packing"],
    ["experiment/results"],
    ["experiment/config", "flower/client"],
    ["audit", "recsys/history", "recsys/reader", "flower/server", "flower/node"],
    ["recsys", "flower", "servers", "sandbox"],
    ["federation"],
    ["submodels", "storage"],
    ["protocol/coordinator"],
    ["protocol/roles"],
    ["protocol/unions", "protocol/transfers", "protocol/privacy"],
    ["protocol"],
    ["protocol/messages"],
    ["protocol/parameters"],
    ["coding"],
]
FOLDERS = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}


def imports(folder, pattern="*.py"):
    """The dotted names that a folder's modules import."""
    for path in (PACKAGE / folder).glob(pattern):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def used_by(folder):
    paths = (name.replace(".", "/").removeprefix("flwr_fsl/") for name in imports(folder))
    homes = (max((f for f in FOLDERS if f"{p}/".startswith(f"{f}/")), default=None) for p in paths)
    return set(homes) - {None, folder}


def libraries(*folders):
    return {name.split(".")[0] for folder in folders for name in imports(folder, "**/*.py")}


def test_every_folder_has_a_layer_states_its_topic_and_has_its_tests():
    inits = {p.parent.relative_to(PACKAGE).as_posix(): p for p in PACKAGE.glob("*/**/__init__.py")}
    assert inits.keys() == FOLDERS.keys()
    assert all(ast.get_docstring(ast.parse(path.read_text())) for path in inits.values())
    tested = {p.parent.name for p in Path(__file__).parent.glob("*/test_*.py")}
    assert tested == {folder.partition("/")[0] for folder in FOLDERS}


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_run_one_way(folder):
    assert [other for other in used_by(folder) if FOLDERS[other] <= FOLDERS[folder]] == []
    assert used_by(folder) or folder in ("coding", "recsys", "protocol/parameters")


def test_the_recommender_knows_nothing_of_the_protocol():
    assert used_by("recsys") | used_by("recsys/reader") == {"recsys"}
    assert used_by("recsys/history") == {"recsys"}


def test_the_protocol_has_no_flower_torch_or_io_and_nothing_has_pickle():
    assert not libraries("protocol") & {"flwr", "torch", "os", "pathlib", "sqlite3", "time"}
    assert "flwr" not in libraries(
        "servers", "federation", "submodels", "storage", "coding", "audit", "sandbox"
    )
    assert "pickle" not in libraries(".")


DATABASE_NODES = """
import sys
from pathlib import Path
from flwr_fsl import FSL
from flwr_fsl.experiment import client_app
from flwr_fsl.experiment.config import configuration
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
    assert (tmp_path / "flwr_fsl/experiment/results/report.html").exists()
    code = "from flwr_fsl.experiment.config.configuration import *\n"
    code += "print(CONFIGS, load(['seed=1']).seed)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == [str(tmp_path / "flwr_fsl/configs"), "1"]
