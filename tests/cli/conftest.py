import json

import pytest

from flwr_fsl.cli.main import main


@pytest.fixture
def run_in_process():
    """Stands in for `experiments.common.run`, whose every new process has to load torch."""

    def run(output_dir, *overrides, quiet=False):
        assert main(["run", *overrides, f"output_dir={output_dir}", "resume=true"]) == 0
        return json.loads((output_dir / "summary.json").read_text())

    return run
