import itertools

import pytest

from flwr_fsl import InputError
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.messages import Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.unions.dense import union_field


def test_the_rest_follows_from_e_delta_and_a():
    for E, A in itertools.product(range(1, 8), range(5)):
        p = Parameters.resolve(E=E, A=A)
        assert (E, E + 2, max(E + 2 + 2 * A, (E + 1) * (2 * A + 1)) + 1) == (p.J, p.D, p.N)


@pytest.mark.parametrize(
    ("given", "held"), [(0.1, "1/10"), ("1/3", "1/3"), (1, "1"), ("0.25", "1/4")]
)
def test_delta_is_held_exactly(given, held):
    assert Parameters.resolve(delta=given).delta == held


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        ({"E": 0}, {"E": 1}),
        ({"A": -1}, {"A": 0}),
        ({"E": 2, "J": 1}, {"J": 2}),
        ({"E": 3, "D": 3}, {"D": 4}),
        ({"N": 3}, {"N": 4}),
        ({"A": 1, "N": 5}, {"N": 6}),
        ({"delta": 1.5}, {"delta": 1}),
        ({"delta": -0.1}, {"delta": 0}),
        ({"min_clients": 1}, {"min_clients": 2}),
    ],
)
def test_a_refusal_names_a_setting_that_works(given, remedy):
    ((name, value),) = remedy.items()
    with pytest.raises(InputError, match=f"must hold.*use {name}={value}"):
        Parameters.resolve(**given)
    assert str(getattr(Parameters.resolve(**given | remedy), name)) == str(value)


@pytest.mark.parametrize(
    "given",
    [
        {"delta": "1/0"},
        {"delta": "nan"},
        {"delta": "1e999999999"},
        {"E": 1.5},
        {"E": True},
        {"E": 10**6},
        {"weighting": "rows"},
    ],
)
def test_nonsense_is_refused(given):
    with pytest.raises(InputError, match=next(iter(given))):
        Parameters.resolve(**given)


@pytest.mark.parametrize(("clients", "size"), [(3, 1), (250, 1), (251, 2), (65_520, 2)])
def test_the_union_takes_the_smallest_field_that_counts_the_clients(clients, size):
    field = union_field(Setup("model", Parameters.resolve(), (Segment(1, 1),)), clients)
    assert field.prime > clients and field.dtype.itemsize == size


def summed(*reports):
    total = tally.FIELD.zeros(tally.LONG)
    for examples, metrics in reports:
        tally.FIELD.add_to(total, tally.measurements(examples, metrics, len(reports)))
    return tally.totals(total)


def test_metrics_are_averaged_by_examples_and_a_client_without_data_adds_nothing():
    totals = summed(
        (1, {"é": -2.0, "b": [1, 2]}), (3, {"b": [5, 6], "é": 6.0}), (0, {"x": float("nan")})
    )
    assert (totals.examples, totals.metrics) == (4, {"é": 4.0, "b": [4.0, 5.0]})


@pytest.mark.parametrize("value", [3e-9, -3e-9, 1e-13, 123456.789])
@pytest.mark.parametrize("examples", [1, 0.25, 1 / 3, 10**4])
def test_small_metrics_and_fractional_counts_keep_their_digits(value, examples):
    count = tally.exact(examples)
    totals = summed((count, {"a": value}), (3 * count, {"a": 5 * value}))
    assert totals.metrics["a"] == pytest.approx(4 * value, rel=1e-5, abs=0)
    assert totals.examples == pytest.approx(4 * examples, rel=1e-11)


@pytest.mark.parametrize("value", [float("nan"), float("inf"), 1e30])
def test_a_metric_that_cannot_be_summed_is_nan_and_spares_the_others(value):
    metrics = summed((1, {"a": value, "b": 1}), (1, {"a": 1, "b": 3})).metrics
    assert metrics == {"a": pytest.approx(float("nan"), nan_ok=True), "b": 2}


def test_metrics_with_different_names_are_dropped_and_too_many_are_refused():
    assert summed((1, {"a": 1}), (1, {"c": 1})).metrics is None
    with pytest.raises(ValueError, match="256 metric values"):
        summed((1, {"a": [0.0] * 257}))
