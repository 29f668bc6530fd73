"""How the options of `flwr-fsl client` become its policy."""

import pytest
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp

from flwr_fsl import InputError
from flwr_fsl.cli import client
from flwr_fsl.cli.parser import make_parser
from flwr_fsl.flower.grids import LocalGrid

OWN_APP = f"{__name__}:app"
BUILT_IN = "flwr_fsl.experiment.client_app:app"
WITH_FILE = {"fsl-federation": "/federation.toml"}

app = ClientApp()


@app.query()
def tell_config(message, context):
    return Message(RecordDict({"config": ConfigRecord(context.run_config)}), reply_to=message)


def gate_of(reference, node_config, *options):
    arguments = make_parser().parse_args(["client", "--app", reference, *options])
    return client._gate(arguments, node_config)


def query(gate, overrides):
    grid = LocalGrid(lambda message, context: gate.answer(message, context, overrides), nodes=1)
    (node,) = grid.get_node_ids()
    (answer,) = grid.send_and_receive([Message(RecordDict(), node, "query")])
    return answer


def test_only_a_federation_file_brings_the_policy():
    assert query(gate_of(OWN_APP, node_config={}), overrides={"lr": 2}).has_content()
    assert query(gate_of(OWN_APP, WITH_FILE), overrides={}).has_error()


def test_the_options_allow_a_handler_and_open_a_key():
    options = ["--allow", "query", "--open", "lr", "--run-config", "lr=1 epochs=3"]
    answer = query(gate_of(OWN_APP, WITH_FILE, *options), overrides={"lr": 2})
    assert dict(answer.content["config"]) == {"lr": 2, "epochs": 3}


@pytest.mark.parametrize(
    ("reference", "node_config", "options", "text"),
    [
        (OWN_APP, {}, ["--allow", "query"], "Add fsl-federation"),
        (BUILT_IN, {}, ["clients=4"], "Add fsl-federation"),
        (OWN_APP, WITH_FILE, ["clients=4"], "with --run-config"),
        (BUILT_IN, WITH_FILE, ["--run-config", "overrides='clients=4'"], "as KEY=VALUE"),
        (BUILT_IN, WITH_FILE, ["--open", "data.path"], "is not possible"),
        (BUILT_IN, WITH_FILE, ["train.item_rate=1"], "train.item_rate"),
    ],
)
def test_options_that_would_have_no_effect_are_refused(reference, node_config, options, text):
    with pytest.raises(InputError, match=text):
        gate_of(reference, node_config, *options)
