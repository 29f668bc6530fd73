import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from flwr.common.serde import message_to_proto
from flwr.serverapp.strategy import FedAvg
from torch import nn

from flwr_fsl import FSL, FSLMod, InputError
from flwr_fsl.flower.grids import LocalGrid
from flwr_fsl.flower.records import view_record
from flwr_fsl.protocol import batch
from flwr_fsl.submodels.describe import describe, inspect
from tests.apps import TappedGrid, arrays_of, assert_close, client_app, partition, record, reply


class Everything(nn.Module):
    def __init__(self):
        super().__init__()
        self.items = nn.Embedding(40, 5, sparse=True)
        self.again = self.items
        self.words = nn.EmbeddingBag(30, 3, padding_idx=0)
        self.places = nn.Embedding(9, 2, padding_idx=8)
        self.labels = nn.Embedding(7, 10)
        self.norm = nn.BatchNorm1d(10)
        self.wide = nn.Linear(10, 50)
        self.head = nn.Linear(10, 7)
        self.head.weight = self.labels.weight
        self.scale = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
        self.register_buffer("flags", torch.tensor([True, False]))
        self.register_buffer("nothing", torch.zeros(0, 3))

    def forward(self, items):
        words = torch.stack([items % 29 + 1, 0 * items], 1)
        parts = (
            self.items(items) + self.again(items + 1),
            self.words(words),
            self.places(0 * items + 8),
        )
        hidden = self.norm(torch.cat(parts, 1))
        return self.head(hidden) * self.scale.float() + self.wide(hidden)[:, :7]


def data(context):
    return torch.arange(3 + partition(context)) * 2 + partition(context)


def rows(message, context):
    items = data(context)
    return {
        "items": items,
        "again.weight": set((items + 1).tolist()),
        "words": items.numpy() % 29 + 1,
        "places": [],
        "labels": [0],
    }


def trainer(weight_decay=0.0):
    def train(message, context):
        model, items = Everything(), data(context)
        model.load_state_dict(message.content["arrays"].to_torch_state_dict())
        decayed = [model.words.weight]
        others = [p for p in model.parameters() if p is not model.words.weight]
        optimiser = torch.optim.SGD(
            [{"params": decayed, "weight_decay": weight_decay}, {"params": others}], 0.1
        )
        for _ in range(2):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(items), items % 7).backward()
            optimiser.step()
        return reply(
            message, {name: value.numpy() for name, value in model.state_dict().items()}, len(items)
        )

    return train


@pytest.fixture
def model():
    torch.manual_seed(0)
    return Everything()


def start(model, train, mod, **options):
    strategy = FSL(model=model, fraction_evaluate=0, **options)
    return strategy.start(
        LocalGrid(client_app(train, mod), 4), ArrayRecord(model.state_dict()), 1
    ).arrays


def test_tables_ties_and_padding_are_found(model):
    layout = describe(arrays_of(ArrayRecord(model.state_dict())), inspect(model))
    assert [(table.names, table.padding) for table in layout.tables] == [
        (("items.weight", "again.weight"), None),
        (("words.weight",), 0),
        (("places.weight",), 8),
    ]
    assert ("labels.weight", "head.weight") in [array.names for array in layout.dense]


@pytest.mark.parametrize("options", [{}, {"E": 2, "delta": 0.9, "A": 1}])
def test_a_model_with_everything_matches_fedavg_and_keeps_its_types(model, options, monkeypatch):
    monkeypatch.setattr(batch, "PIECE_SYMBOLS", 100)
    before = arrays_of(ArrayRecord(model.state_dict()))
    ours = start(model, trainer(), FSLMod(rows), **options)
    theirs = FedAvg(fraction_evaluate=0).start(
        LocalGrid(client_app(trainer(), False), 4), record(**before), 1
    )
    assert_close({n: a.astype(float) for n, a in arrays_of(ours).items()}, arrays_of(theirs.arrays))
    assert [(n, a.dtype, a.shape) for n, a in arrays_of(ours).items()] == [
        (n, a.dtype, a.shape) for n, a in before.items()
    ]
    model.load_state_dict(ours.to_torch_state_dict())
    assert model.norm.num_batches_tracked == 2


def test_weight_decay_on_a_full_table_applies_to_the_declared_rows(model, warnings):
    before = model.words.weight.detach().numpy().copy()
    plain = start(model, trainer(), FSLMod(rows))["words.weight"].numpy()
    assert all("labels.weight" in line for line in warnings) and "tied" in warnings[0]
    warnings.clear()
    decayed = start(model, trainer(weight_decay=0.1), FSLMod(rows))["words.weight"].numpy()
    touched = np.abs(plain - before).max(axis=1) > 1e-6
    assert 0 < touched.sum() < len(touched) - 1
    assert np.array_equal((decayed != plain).any(axis=1), touched)
    assert ["weight decay" in line for line in warnings] == [False, True]


@pytest.mark.parametrize("dtype", [np.float16, np.float64, np.int64, np.int16])
def test_precisions_and_large_counters_come_back_as_they_went_in(dtype):
    value = 30_000 if np.issubdtype(dtype, np.integer) else 0.1
    given, seen = {"table": np.full((4, 2), value, dtype), "scalar": np.array(-value, dtype)}, set()

    def train(message, context):
        arrays = arrays_of(message)
        seen.update((array.dtype, array.shape) for array in arrays.values())
        return reply(message, {name: array + dtype(2) for name, array in arrays.items()})

    strategy = FSL(tables=["table"], fraction_evaluate=0)
    found = arrays_of(
        strategy.start(LocalGrid(client_app(train, FSLMod()), 3), record(**given), 2).arrays
    )
    assert (
        {(array.dtype, array.shape) for array in found.values()}
        == seen
        == {(np.dtype(dtype), (4, 2)), (np.dtype(dtype), ())}
    )
    assert_close(
        found,
        {name: array + 4.0 for name, array in given.items()},
        4e-3 if dtype is np.float16 else 2e-6,
    )


@pytest.mark.parametrize("private", [["user"], ["us*"], ["user.weight"]])
def test_private_parameters_stay_on_their_client_and_last_between_rounds(private):
    model, seen = nn.ModuleDict({"user": nn.Embedding(1, 4), "item": nn.Embedding(3, 2)}), {}
    nn.init.zeros_(model["user"].weight)

    def train(message, context):
        arrays = arrays_of(message)
        seen[partition(context)] = arrays["user.weight"][0, 0]
        arrays["user.weight"] += 1000.5 + partition(context)
        return reply(message, arrays)

    grid = TappedGrid(client_app(train, FSLMod()), 3)
    result = FSL(model=model, private=private, fraction_evaluate=0).start(
        grid, ArrayRecord(model.state_dict()), 3
    )
    assert seen == {0: 2001, 1: 2003, 2: 2005}
    assert not arrays_of(result.arrays)["user.weight"].any()
    heard = b"".join(message_to_proto(m).SerializeToString() for pair in grid.passed for m in pair)
    assert np.full(4, 1000.5, np.float32).tobytes() not in heard
    # The control: the initial values do travel in the clear, and this search finds them.
    assert ArrayRecord(model.state_dict())["user.weight"].data in heard


def test_all_of_a_models_problems_are_reported_at_once_before_any_message(model):
    arrays = arrays_of(ArrayRecord(model.state_dict())) | {
        "phase": np.zeros(2, complex),
        "count": np.array(10**9),
    }
    arrays["wide.bias"][0], arrays["head.bias"][0], arrays["head.weight"][0] = np.nan, 500, 0
    grid = TappedGrid(client_app(), 3)
    with pytest.raises(InputError) as caught:
        FSL(model=model, tables=["itmes", "scale"], private=["again", "usr"]).start(
            grid, record(**arrays)
        )
    causes = [
        "'itmes' is not",
        "'usr' is not",
        "only some are private",
        "initial values differ",
        "wide.bias holds NaN",
        "head.bias reaches 500",
        "phase has type complex",
        "count reaches",
        "scale has shape ()",
    ]
    assert [cause for cause in causes if cause not in str(caught.value)] == []
    assert not grid.passed


@pytest.mark.parametrize("order", "CF")
def test_a_large_array_is_viewed_rightly(order):
    array = np.asarray(np.arange(600_000, dtype=np.float32).reshape(-1, 3), order=order)
    assert np.array_equal(view_record(record(table=array))["table"], array)
