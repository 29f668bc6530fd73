"""Compiled kernels whose cache is unusable. Each run is a new process, which has to load it."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import errno, os, sys, tempfile
from concurrent.futures import ThreadPoolExecutor
import numba

def refuse(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")

decorator, fault = sys.argv[1:]
if fault == "no place":
    tempfile.TemporaryFile = refuse  # Numba tries each place with one.
if fault == "no save":
    os.replace = refuse
if fault == "no data save":
    replace = os.replace
    os.replace = lambda old, new: (refuse if str(new).endswith(".nbc") else replace)(old, new)
if decorator == "ours":
    from flwr_fsl.coding.kernel import compiled
else:
    compiled = numba.njit(cache=True, nogil=True)

@compiled
def scale(x):
    return 3 * x

with ThreadPoolExecutor(4) as pool:
    print(*set(pool.map(scale, [5] * 8)), "loaded" if scale.stats.cache_hits else "compiled")
"""


# Starting Numba takes far longer than the script. So one process starts it, with no cache, and
# forks a new process for each line that it reads. It answers with that one's exit status.
LAUNCHER = """
import gc, json, os, runpy, sys
import numba

numba.njit(lambda x: x + 1)(1)
gc.freeze()  # Otherwise each new process spends most of its time collecting Numba's objects.
for line in sys.stdin:
    folder, *arguments = json.loads(line)
    child = os.fork()
    if child == 0:
        break
    print(os.waitpid(child, 0)[1], flush=True)
else:
    sys.exit()

sys.stdout = open(f"{folder}/stdout", "w")
sys.stderr = open(f"{folder}/stderr", "w")
os.environ["NUMBA_CACHE_DIR"] = f"{folder}/cache"
numba.config.reload_config()
sys.argv[1:] = arguments
runpy.run_path(f"{folder}/script.py", run_name="__main__")
"""


@pytest.fixture(scope="module")
def run():
    """Runs the folder's script in a new process, and gives its output or else its error."""
    with subprocess.Popen(
        [sys.executable, "-c", LAUNCHER],
        cwd=Path(__file__).parents[2],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as launcher:

        def run(folder, decorator="ours", fault=""):
            script = folder / "script.py"
            if not script.exists():
                script.write_text(SCRIPT)
            print(json.dumps([str(folder), decorator, fault]), file=launcher.stdin, flush=True)
            status = int(launcher.stdout.readline())
            output = folder / ("stdout" if status == 0 else "stderr")
            return output.read_text().strip()

        yield run


@pytest.mark.parametrize(
    ("fault", "error"), [("no place", "no locator available"), ("no save", "No space left")]
)
def test_an_unwritable_cache_only_costs_a_compilation(run, tmp_path, fault, error):
    assert run(tmp_path, fault=fault) == "15 compiled"
    assert error in run(tmp_path, "numba's", fault)


def truncated(data):
    return data[: len(data) // 2]


def garbage(data):
    return b"garbage" * 100


def with_a_hole(data):
    """Still a whole pickle, with zeros in its machine code."""
    return data[:200] + bytes(512) + data[712:]


def with_another_digest(data):
    """Numba itself would load this, so only the check of the digest can refuse it."""
    return data[:-32] + bytes(32)


@pytest.mark.parametrize(
    ("suffix", "damages"),
    [
        ("nbi", [truncated, garbage]),
        ("nbc", [truncated, garbage, with_a_hole, with_another_digest]),
    ],
)
def test_a_damaged_cache_is_replaced(run, tmp_path, suffix, damages):
    def spoil(damage):
        (path,) = tmp_path.rglob(f"*.{suffix}")
        path.write_bytes(damage(path.read_bytes()))

    assert run(tmp_path) == "15 compiled"
    for damage in damages:
        spoil(damage)
        assert run(tmp_path) == "15 compiled"
    assert run(tmp_path) == "15 loaded"

    shutil.rmtree(tmp_path / "cache")
    assert run(tmp_path, "numba's") == "15 compiled"
    spoil(truncated)
    assert "Traceback" in run(tmp_path, "numba's")


@pytest.mark.parametrize(("decorator", "last"), [("ours", "20 compiled"), ("numba's", "15 loaded")])
def test_half_a_save_does_not_bring_back_older_code(run, tmp_path, decorator, last):
    assert run(tmp_path, decorator) == "15 compiled"
    (tmp_path / "script.py").write_text(SCRIPT.replace("3 * x", "4 * x  # newer"))
    run(tmp_path, decorator, "no data save")
    assert run(tmp_path, decorator) == last
