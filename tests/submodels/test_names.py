"""A name in a setting applies to the arrays that it means, or the run is refused."""

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from torch import nn

from flwr_fsl import FSL, FSLMod, InputError, LocalGrid, RunStoppedError
from flwr_fsl.submodels.describe import Structure, describe, inspect
from tests.apps import TappedGrid, arrays_of, client_app, partition, record, reply

pytestmark = pytest.mark.usefixtures("no_pauses")


def make_model(items=9):
    torch.manual_seed(0)
    return nn.ModuleDict({"user": nn.Embedding(4, 2), "item": nn.Embedding(items, 2)})


def arrays_in(model):
    return arrays_of(ArrayRecord(model.state_dict()))


def wrapped(part, model):
    """The model below a wrapper's attribute, which is all that a wrapper does to the names."""
    return nn.ModuleDict({part: model})


def refusal(arrays, **options):
    grid = TappedGrid(client_app(), 3)
    with pytest.raises(InputError) as caught:
        FSL(fraction_evaluate=0, **options).start(grid, record(**arrays), 1)
    assert not grid.passed
    return str(caught.value)


def largest_shared_step(arrays, name, **options):
    """How far the result's `name` moves when each client changes its own row of it."""

    def train(message, context):
        given = arrays_of(message)
        given[name][partition(context)] += 1
        return reply(message, given)

    grid = LocalGrid(client_app(train, FSLMod()), 4)
    result = FSL(fraction_evaluate=0, **options).start(grid, record(**arrays), 1)
    return np.abs(arrays_of(result.arrays)[name] - arrays[name]).max()


RENAMINGS = {
    "a wrapper and another shape": lambda model: arrays_in(
        nn.DataParallel(nn.ModuleDict({"user": nn.Embedding(5, 2), "item": model["item"]}))
    ),
    "an unknown wrapper": lambda model: arrays_in(wrapped("net", model)),
    "numbers": lambda model: dict(zip("01", arrays_in(model).values(), strict=True)),
}


@pytest.mark.parametrize("renaming", RENAMINGS)
def test_a_private_array_under_another_name_is_refused_and_the_remedy_works(renaming):
    model = make_model()
    arrays = RENAMINGS[renaming](model)
    name, table, *_ = arrays
    text = refusal(arrays, model=model, private=["user.weight"])
    assert "['user.weight']" in text and f"Add {[name]} to private" in text
    options = {"model": model, "tables": [name, table]}
    assert largest_shared_step(arrays, name, private=["user.weight", name], **options) == 0
    # The control: an array that is not private shows each client's step.
    assert largest_shared_step(arrays, name, **options) > 0.2


def test_an_unknown_wrapper_on_the_model_alone_is_refused_too():
    model = make_model()
    text = refusal(arrays_in(model), model=wrapped("net", model), private=["net.user"])
    assert "['net.user.weight']" in text and "Add ['user.weight']" in text


def in_doubt(part, module):
    """A wrapper holds nothing but its module, so this may be a model's attribute of that name."""
    parent = wrapped(part, module)
    parent.register_buffer("steps", torch.zeros(()))
    return parent


def towers(wrap):
    second = nn.Sequential(nn.Linear(2, 2, bias=False))
    first = nn.Sequential(nn.Linear(2, 2, bias=False))
    return nn.ModuleDict({"a": first, "b": wrap(second), "out": nn.Linear(2, 1)})


@pytest.mark.parametrize("model", [None, towers(lambda tower: tower)], ids=["no model", "model"])
def test_a_pattern_that_fits_only_some_of_its_arrays_is_refused(model):
    layout = describe(arrays_in(towers(nn.DataParallel)), Structure(), private=["?.0"])
    assert layout.private == ("a.0.weight", "b.module.0.weight")

    arrays = arrays_in(towers(lambda tower: in_doubt("module", tower)))
    assert "Add ['b.module.0.weight']" in refusal(arrays, model=model, private=["?.0"])
    text = refusal(arrays, model=model, fraction_bits={"?.0": 18})
    assert "['b.0.weight']" in text and "Add {'b.module.0.weight': 18}" in text
    structure = inspect(model) if model else Structure()
    layout = describe(arrays, structure, precision={"?.0": 18, "b.module.0.weight": 18})
    assert [array.fraction_bits for array in layout.dense] == [18, 22, 18, 22, 22]


def test_a_private_array_is_not_shared_under_a_name_that_is_tied_to_it():
    model = make_model()
    model["again"] = model["user"]
    once = {name: value.detach().numpy() for name, value in model.named_parameters()}
    assert "Add ['user.weight']" in refusal(once, model=model, private=["again"])
    both = arrays_in(nn.DataParallel(model))
    assert "only some are private" in refusal(both, model=model, private=["module.user"])
    layout = describe(both, inspect(model), private=["module.user", "module.again"])
    assert [array.name for array in layout.shared] == ["module.item.weight"]


@pytest.mark.parametrize("prefix", ["", "module.", "net."])
def test_a_private_array_may_be_left_out_of_the_initial_arrays(prefix):
    model = make_model(items=4)  # The shapes alone do not tell the two arrays apart.
    arrays = {f"{prefix}item.weight": arrays_in(model)["item.weight"]}
    layout = describe(arrays, inspect(model), private=["user"])
    assert [array.name for array in layout.shared] == list(arrays) and not layout.private
    # An array that the model does not explain might be the private one.
    arrays["more"] = np.zeros(3)
    assert "need not be listed" in refusal(arrays, model=model, private=["user"])
    layout = describe(arrays, inspect(model))
    assert [array.name for array in layout.shared] == list(arrays)


@pytest.mark.parametrize("prefix", ["module.", "net."])
def test_a_left_out_array_is_not_taken_for_one_whose_name_ends_alike(prefix):
    model = nn.ModuleDict({"fc": nn.Linear(8, 3)})
    model.bias = nn.Parameter(torch.zeros(3))
    arrays = {prefix + name: array for name, array in arrays_in(model).items()}
    if prefix == "module.":
        assert describe(arrays, inspect(model), private=["bias"]).private == ("module.bias",)
    else:
        assert "Add ['net.bias']" in refusal(arrays, model=model, private=["bias"])
    del arrays[prefix + "bias"]
    layout = describe(arrays, inspect(model), private=["bias"])
    assert [array.name for array in layout.shared] == list(arrays)


@pytest.mark.parametrize(
    "shapes",
    [
        {"0": (8,), "1": (18,)},
        {"users": (6, 2), "item.weight": (9, 2)},
        {"users": (9, 2), "items": (9, 2)},
    ],
    ids=["flat", "more users", "as many users as items"],
)
def test_a_private_array_under_another_name_and_shape_is_refused(shapes):
    model = make_model()
    arrays = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    name = next(iter(arrays))
    text = refusal(arrays, model=model, private=["user"])
    assert "['user.weight']" in text and repr(name) in text and "Take 'user' out" in text
    assert largest_shared_step(arrays, name, model=model, private=[name]) == 0


@pytest.mark.parametrize("with_model", [False, True])
def test_a_pattern_that_knows_only_some_wrappers_is_refused(with_model):
    compiled = make_model()
    compiled["user"] = in_doubt("_orig_mod", compiled["user"])
    model = nn.DataParallel(nn.ModuleDict({"a": make_model(), "b": compiled}))
    arrays = arrays_in(model)
    options = {"model": model} if with_model else {}
    pattern = "module.*.user.weight"
    missed = "module.b.user._orig_mod.weight"
    assert f"Add {[missed]}" in refusal(arrays, private=[pattern], **options)
    assert largest_shared_step(arrays, missed, private=[pattern, missed], **options) == 0


def test_a_pattern_for_all_below_a_wrapper_means_no_array_beside_it():
    model = nn.ModuleDict({"module": make_model(), "out": nn.Linear(2, 1)})
    layout = describe(arrays_in(model), inspect(model), private=["module.*"])
    assert [array.name for array in layout.shared] == ["out.weight", "out.bias"]


@pytest.mark.parametrize(
    "options",
    [
        {"tables": ["item"]},
        {"fraction_bits": {"item": 20}},
        {"max_rows": {"item": 2}, "transfer": "own_rows"},
        {"max_rows": {"item": 2}, "transfer": "own_rows", "tables": ["module.item"]},
        {"max_rows": {"item": 2}, "tables": ["module.item"]},
    ],
    ids=str,
)
def test_the_other_settings_give_both_names(options):
    model = make_model()
    arrays = arrays_in(in_doubt("module", model))
    text = refusal(arrays, **options)
    assert "'item'" in text and "'module.item.weight'" in text


@pytest.mark.parametrize(
    "max_rows, cause",
    [
        ({"user": 2}, "is private"),
        ({"out.weight": 2}, "is dense"),
        ({"item": 2, "again": 3}, "are one table"),
    ],
)
def test_max_rows_names_each_table_once_and_nothing_else(max_rows, cause):
    model = make_model()
    model.update({"again": model["item"], "out": nn.Linear(2, 1)})
    assert cause in refusal(arrays_in(model), model=model, private=["user"], max_rows=max_rows)


def test_a_pattern_of_fraction_bits_that_decides_nothing_is_reported(warnings):
    model = make_model()
    describe(arrays_in(model), inspect(model), precision={"item.weight": 20, "*.weight": 24})
    assert not warnings
    describe(arrays_in(model), inspect(model), precision={"item": 20, "*.weight": 24})
    assert ["'item' has no effect" in line for line in warnings] == [True]


def test_a_reply_under_other_names_is_refused_with_both():
    def train(message, context):
        arrays = arrays_of(message)
        arrays["user._orig_mod.weight"] = arrays.pop("user.weight")
        return reply(message, arrays)

    model = make_model()
    strategy = FSL(model=model, private=["user"], fraction_evaluate=0)
    with pytest.raises(RunStoppedError, match=r"user._orig_mod.weight .* has user.weight"):
        strategy.start(LocalGrid(client_app(train, FSLMod()), 3), record(**arrays_in(model)), 1)


def test_names_from_a_generator_hold_for_every_start():
    def train(message, context):
        return reply(message, {name: array + 1 for name, array in arrays_of(message).items()})

    arrays = record(own=np.zeros(2, np.float32), shared=np.zeros(2, np.float32))
    strategy = FSL(private=(name for name in ["own"]), fraction_evaluate=0)
    for _ in range(2):
        result = strategy.start(LocalGrid(client_app(train, FSLMod()), 3), arrays, 1)
        assert arrays_of(result.arrays)["own"].tolist() == [0, 0]
        assert arrays_of(result.arrays)["shared"].tolist() == pytest.approx([1, 1])
