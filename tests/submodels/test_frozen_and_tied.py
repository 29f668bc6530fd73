"""What a run says of frozen arrays, ties, infinities and dust, and that its remedies work."""

import ast
import re

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from torch import nn

from flwr_fsl import FSL, FSLMod, InputError, LocalGrid, RunStoppedError
from tests.apps import arrays_of, client_app, partition, reply
from tests.submodels.test_names import arrays_in

pytestmark = pytest.mark.usefixtures("no_pauses")

WORDS = torch.arange(8)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def run(model, step, rounds=1, rows=None, given=None, **options):
    """`step` trains the model in place. The strategy is told of `given`, or else of the model."""
    initial = ArrayRecord(model.state_dict())

    def train(message, context):
        model.load_state_dict(message.content["arrays"].to_torch_state_dict())
        model.zero_grad()
        step(context)
        return reply(message, arrays_in(model))

    mod = FSLMod(lambda message, context: {"word": WORDS} if rows is None else rows)
    strategy = FSL(model=given or model, fraction_evaluate=0, **options)
    result = strategy.start(LocalGrid(client_app(train, mod), 4), initial, rounds)
    model.load_state_dict(initial.to_torch_state_dict())
    return arrays_of(result.arrays), strategy.costs[rounds]["bytes_per_client"]


def descending(model, loss, optimiser=torch.optim.SGD, rate=0.1):
    def step(context):
        loss().backward()
        optimiser(model.parameters(), rate).step()

    return step


def advised(warning):
    return re.search(r"add (\[.*?\]) to private", warning)[1]


@pytest.mark.parametrize("wrap", [lambda model: model, nn.DataParallel])
def test_a_frozen_backbone_is_named_and_the_remedy_saves_its_traffic(wrap, warnings):
    backbone = nn.Sequential(nn.Linear(4, 200), nn.Linear(200, 200)).requires_grad_(False)
    model = nn.ModuleDict({"word": nn.Embedding(99, 4), "backbone": backbone})
    step = descending(model, lambda: backbone(model["word"](WORDS)).square().mean())
    shared, shared_bytes = run(model, step, rounds=2, given=wrap(model))
    (warning,) = warnings
    assert "41,200 frozen values" in warning and advised(warning) == "['backbone']"

    kept, kept_bytes = run(model, step, rounds=2, given=wrap(model), private=["backbone"])
    assert len(warnings) == 1 and kept_bytes < shared_bytes / 10
    np.testing.assert_allclose(kept["word.weight"], shared["word.weight"], atol=1e-5)


def test_many_frozen_arrays_are_advised_by_an_expression_that_works(warnings):
    model = nn.ModuleDict({"word": nn.Embedding(99, 4)})
    for index in range(10):
        model[f"layer{index}"] = nn.Linear(4, 4)
        model[f"layer{index}"].weight.requires_grad_(False)
    given = nn.DataParallel(model)
    run(model, lambda context: None, given=given)
    private = eval(advised(warnings[0]), {"model": given})
    run(model, lambda context: None, given=given, private=private)
    assert len(private) == 10 and len(warnings) == 1


def tied_model():
    model = nn.ModuleDict({"word": nn.Embedding(999, 4), "head": nn.Linear(4, 999)})
    model["head"].weight = model["word"].weight

    def loss():
        return nn.functional.cross_entropy(model["head"](model["word"](WORDS)), WORDS)

    return model, descending(model, loss)


def test_a_tied_table_is_named_and_both_remedies_work(warnings):
    model, step = tied_model()
    _, dense_bytes = run(model, step, rounds=2)
    assert "word.weight is dense" in warnings[0] and "tied to head.weight" in warnings[0]
    assert not any("model=" in line or "tables=" in line for line in warnings)

    private = ast.literal_eval(advised(warnings[0]))
    warnings.clear()
    model["word"].requires_grad_(False)
    _, frozen_bytes = run(model, step, rounds=2, rows={}, private=private)
    assert frozen_bytes < dense_bytes and not any("travels whole" in line for line in warnings)

    warnings.clear()
    sampled = nn.ModuleDict({"word": nn.Embedding(999, 4)})

    def loss():
        return nn.functional.cross_entropy(sampled["word"](WORDS) @ sampled["word"](WORDS).T, WORDS)

    _, sampled_bytes = run(sampled, descending(sampled, loss), rounds=2)
    assert sampled_bytes < frozen_bytes and not warnings


def test_noise_on_every_row_is_named_and_using_the_table_whole_works():
    model = nn.ModuleDict({"word": nn.Embedding(99, 4)})

    def noise_on(rows):
        return lambda context: model["word"].weight.data[:rows].add_(torch.randn(rows, 4))

    with pytest.raises(RunStoppedError, match=r"Every undeclared row changed.*noise.*privacy"):
        run(model, noise_on(99))
    with pytest.raises(RunStoppedError, match="did not declare") as caught:
        run(model, noise_on(20))
    assert "Every undeclared" not in str(caught.value)
    run(model, noise_on(99), rows={})


def test_a_private_array_may_hold_infinity_but_gains_no_nan():
    model = nn.ModuleDict({"word": nn.Embedding(99, 4)})
    model.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(4))
    seen = []

    def step(context):
        seen.append(model.mask[0, 1].item())
        if partition(context) == 0:
            model.mask[0, 1] = torch.nan

    with pytest.raises(InputError, match=r"mask holds infinity.*mark it private"):
        run(model, step)
    run(model, step, rounds=2, private=["mask"])
    assert seen == [-np.inf] * 8


def attention(rate):
    layers = {name: nn.Linear(64, 64) for name in ("query", "key", "value")}
    model = nn.ModuleDict({"word": nn.Embedding(100, 64), **layers})

    def loss():
        words = model["word"](WORDS)
        scores = model["query"](words) @ model["key"](words).T / 8
        return (scores.softmax(-1) @ model["value"](words) - torch.randn(8, 64)).square().mean()

    return model, descending(model, loss, torch.optim.Adam, rate)


def test_a_bias_without_a_gradient_raises_no_alarm(warnings):
    run(*attention(rate=5e-5))
    assert not warnings


def test_steps_that_are_too_fine_still_do(warnings):
    run(*attention(rate=1e-6))
    assert "key.weight" in warnings[0] and "value.bias" in warnings[0]
    run(*attention(rate=5e-5), fraction_bits={"value.bias": 14})
    assert "value.bias" in warnings[1] and "key.bias" not in warnings[1]


def test_an_array_that_was_dust_is_reported_once_its_steps_are_real(warnings):
    model = nn.ModuleDict({"word": nn.Embedding(99, 4)})
    model.register_buffer("shift", torch.zeros(20))
    sizes = iter([1e-9] * 4 + [1e-6] * 4)
    run(model, lambda context: model.shift.add_(next(sizes) * torch.randn(20)), rounds=2)
    assert [line.startswith("Round 2") and "shift" in line for line in warnings] == [True]
