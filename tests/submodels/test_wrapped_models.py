"""A model and its arrays may be wrapped differently. Opacus's and PEFT's names are imitated."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from flwr_fsl import FSL, FSLMod, InputError, LocalGrid
from flwr_fsl.submodels.describe import describe, inspect
from tests.apps import arrays_of, client_app, partition, record, reply
from tests.submodels.test_names import arrays_in, in_doubt, refusal, wrapped

pytestmark = pytest.mark.usefixtures("no_pauses")

ITEMS = 2000


def make_model(items=ITEMS):
    torch.manual_seed(0)
    item = nn.Embedding(items, 8, padding_idx=0)
    return nn.ModuleDict({"user": nn.Embedding(4, 8), "item": item, "out": nn.Linear(8, 1)})


def lora(layer):
    adapters = {"default": nn.Linear(8, 2, bias=False)}
    return nn.ModuleDict({"base_layer": layer, "lora_A": nn.ModuleDict(adapters)})


def saved_copy(layer, adapters=("default",)):
    copies = nn.ModuleDict({adapter: copy.deepcopy(layer) for adapter in adapters})
    return nn.ModuleDict({"original_module": layer, "modules_to_save": copies})


def peft(model, **changes):
    layers = {name: changes.get(name, lambda same: same)(layer) for name, layer in model.items()}
    return wrapped("base_model", wrapped("model", nn.ModuleDict(layers)))


WRAPPERS = {
    "compile": lambda model: wrapped("_orig_mod", model),
    "DataParallel": nn.DataParallel,
    "Opacus": lambda model: wrapped("_module", model),
    "nested": lambda model: wrapped("_module", nn.DataParallel(wrapped("_orig_mod", model))),
    "submodules": lambda model: nn.ModuleDict(
        {name: wrapped("_orig_mod", layer) for name, layer in model.items()}
    ),
    "LoRA": lambda model: peft(model, item=lora, out=lora),
    "compiled PEFT": lambda model: wrapped("_orig_mod", peft(model, item=saved_copy, out=lora)),
}


def weight_of(module, arrays):
    """The name of the weight that training changes. A saved copy comes after its original."""
    names = [name for name in arrays if module in name.split(".") and "lora" not in name]
    return [name for name in names if name.endswith("weight")][-1]


def train(arrays, rounds=1, **options):
    """Each client adds 1 to a row of each embedding, and declares that by the plain name."""

    def step(message, context):
        given = arrays_of(message)
        given[weight_of("user", arrays)][partition(context)] += 1
        given[weight_of("item", arrays)][1 + partition(context)] += 1
        return reply(message, given)

    mod = FSLMod(lambda message, context: {"item": [1 + partition(context)]})
    strategy = FSL(fraction_evaluate=0, **options)
    result = strategy.start(LocalGrid(client_app(step, mod), 4), record(**arrays), rounds)
    return arrays_of(result.arrays), strategy


@pytest.mark.parametrize("side", ["model", "arrays", "both"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_every_setting_reaches_its_array_under_the_plain_name(wrapper, side):
    plain = make_model()
    held = WRAPPERS[wrapper](plain)
    model = plain if side == "arrays" else held
    arrays = arrays_in(plain if side == "model" else held)
    item = weight_of("item", arrays)
    user = weight_of("user", arrays)
    # PEFT's unused original has no part in training.
    private = ["user", *(name for name in arrays if "original_module" in name)]

    layout = describe(arrays, inspect(model), private=private, precision={"item": 20})
    assert [(table.name, table.padding, table.fraction_bits) for table in layout.tables] == [
        (item, 0, 20)
    ]
    options = {"transfer": "own_rows", "max_rows": {"item": 2}}
    trained, strategy = train(arrays, rounds=2, model=model, private=private, **options)
    assert np.array_equal(trained[user], arrays[user])
    np.testing.assert_allclose(trained[item][1:5] - arrays[item][1:5], 0.5, atol=1e-5)
    assert strategy.costs[2]["bytes_per_client"] < arrays[item].nbytes


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_settings_may_use_the_names_of_the_wrapped_model(wrapper):
    plain = make_model()
    held = WRAPPERS[wrapper](plain)
    user, item, out = (weight_of(name, arrays_in(held)) for name in plain)
    layout = describe(arrays_in(plain), inspect(held), [out], [user], precision={item: 20})
    assert layout.private == ("user.weight",)
    assert [(table.name, table.fraction_bits) for table in layout.tables] == [
        ("item.weight", 20),
        ("out.weight", 22),
    ]


def test_a_really_compiled_model_has_the_plain_models_layout():
    model = make_model()
    compiled = torch.compile(model, backend="eager")
    arrays = arrays_in(model)
    assert describe(arrays, inspect(compiled)) == describe(arrays, inspect(model))


def test_an_adapters_state_has_names_without_the_adapter():
    model = peft(make_model(), item=saved_copy, out=lora)
    arrays = {
        "base_model.model.item.weight": np.zeros((ITEMS, 8), np.float32),
        "base_model.model.out.lora_A.weight": np.zeros((2, 8), np.float32),
    }
    layout = describe(arrays, inspect(model), private=["user", "*.lora_A.default"])
    assert [table.name for table in layout.tables] == ["base_model.model.item.weight"]
    assert layout.private == ("base_model.model.out.lora_A.weight",)


def test_the_model_settles_a_wrapper_that_has_more_arrays_beside_it():
    model = make_model()
    arrays = arrays_in(in_doubt("module", model))
    assert "'module.user.weight'" in refusal(arrays, private=["user"])
    layout = describe(arrays, inspect(model), private=["user"])
    assert layout.private == ("module.user.weight",)
    assert [table.name for table in layout.tables] == ["module.item.weight"]


DOUBTFUL = {
    "another shape": lambda: nn.DataParallel(make_model(items=7)),
    "two adapters": lambda: peft(make_model(), item=lambda item: saved_copy(item, "ab")),
}


@pytest.mark.parametrize("doubt", DOUBTFUL)
def test_a_table_in_doubt_is_refused_with_both_names_and_the_remedy_works(doubt):
    arrays = arrays_in(DOUBTFUL[doubt]())
    item = weight_of("item", arrays)
    text = refusal(arrays, model=make_model())
    assert "'item.weight' is not among the arrays" in text and repr(item) in text
    layout = describe(arrays, inspect(make_model()), tables=[item, weight_of("user", arrays)])
    assert item in [table.name for table in layout.tables]


def test_a_pattern_is_not_fitted_to_a_wrapper_that_only_the_model_has():
    model = nn.ModuleDict({"mlp": nn.Linear(2, 2), "out": nn.Linear(2, 1)})
    text = refusal(arrays_in(model), model=nn.DataParallel(model), private=["m*"])
    assert "'module.out.weight'" in text and "'out.weight'" in text


def test_a_table_under_an_unknown_wrapper_is_named_and_the_remedy_works(warnings):
    model = make_model()
    arrays = arrays_in(wrapped("net", model))
    app = client_app(lambda message, context: reply(message, arrays_of(message)), FSLMod())
    for tables in [], ["net.item.weight"]:
        strategy = FSL(model=model, tables=tables, fraction_evaluate=0)
        strategy.start(LocalGrid(app, 3), record(**arrays), 0)
    told = [line for line in warnings if "'item.weight'" in line]
    assert len(told) == 1 and "['net.item.weight']" in told[0]


def test_a_run_that_was_stored_with_its_tables_dense_resumes(tmp_path):
    model = make_model(items=9)
    arrays = arrays_in(model)
    # Without `model`, a run has the layout that earlier releases gave it with a wrapped one.
    train(arrays, directory=tmp_path)
    options = {"model": nn.DataParallel(model), "directory": tmp_path, "resume": True}
    trained, _ = train(arrays, rounds=2, **options)
    moved = trained["item.weight"] - arrays["item.weight"]
    np.testing.assert_allclose(moved[1:5], 0.5, atol=1e-5)


def test_a_run_that_shared_a_private_array_does_not_resume(tmp_path):
    model = make_model(items=9)
    arrays = arrays_in(nn.DataParallel(model))
    train(arrays, directory=tmp_path)
    options = {"model": model, "directory": tmp_path, "resume": True}
    with pytest.raises(InputError, match="cannot be resumed"):
        train(arrays, rounds=2, private=["user"], **options)
    train(arrays, rounds=2, **options)


def test_a_lazy_layer_is_named_and_the_remedy_works():
    model = nn.Sequential(nn.Embedding(9, 8), nn.LazyLinear(1))
    with pytest.raises(InputError, match=r"'1.weight'.* lazy.* Call the model once"):
        FSL(model=model)
    model(torch.tensor([0]))
    assert list(inspect(model).tables) == ["0.weight"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_scripted_model_is_told_of_its_hidden_tables(warnings):
    model = nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 1))
    app = client_app(mod=FSLMod())
    for given in torch.jit.script(model), torch.jit.trace(model, torch.tensor([0])), model:
        FSL(model=given, fraction_evaluate=0).start(
            LocalGrid(app, 3), record(**arrays_in(model)), 0
        )
    assert ["scripted" in line and "['0.weight']" in line for line in warnings] == [True, True]
