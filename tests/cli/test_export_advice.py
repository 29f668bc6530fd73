"""What `flwr-fsl export` advises for an app's own folder that has no sealed model."""

from flwr_fsl import FSL, LocalGrid
from flwr_fsl.cli.main import main
from tests.apps import after_add_one, assert_close, client_app, initial


def test_an_embedded_run_is_pointed_to_its_result_and_that_has_the_model(tmp_path, capsys):
    def start():
        strategy = FSL(tables=["table"], fraction_evaluate=0, directory=folder, resume=True)
        return strategy.start(LocalGrid(client_app(), 4), initial(), num_rounds=2)

    folder = tmp_path / "run"
    start()
    assert main(["export", str(folder), "-o", str(tmp_path / "model.pt")]) == 2
    assert "Result.arrays" in capsys.readouterr().err
    assert_close(start().arrays, after_add_one(rounds=2, clients=range(4)))
