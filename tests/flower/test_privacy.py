"""Differential privacy through the strategy and the mod."""

import shutil
from collections import Counter

import numpy as np
import pytest
import torch
from msgspec.structs import replace

from flwr_fsl import FSL, FSLMod, InputError, Privacy, RunStoppedError
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.flower import calls
from flwr_fsl.flower.grids import LocalGrid
from flwr_fsl.protocol.messages import Phase, Reply, Segment
from tests.apps import (
    TappedGrid,
    add_one,
    after_add_one,
    arrays_of,
    assert_close,
    client_app,
    initial,
    own_rows,
    partition,
    record,
    reply,
)
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")

FAINT = Privacy(1e6, clip=4)  # so little noise that the steps can be checked
EIGHT = Privacy(8)


def train(rounds=2, grid=None, arrays=None, privacy=FAINT, **options):
    strategy = FSL(**{"tables": ["table"], "fraction_evaluate": 0} | options, privacy=privacy)
    result = strategy.start(grid or LocalGrid(client_app(), 4), arrays or initial(), rounds)
    return strategy, result


@pytest.mark.parametrize("privacy", [None, FAINT])
@pytest.mark.parametrize(
    "options", [{}, {"transfer": "own_rows", "max_rows": 2}, {"A": 1}], ids=str
)
def test_server_lr_scales_the_step(privacy, options):
    _, result = train(privacy=privacy, server_lr=0.5, **options)
    assert_close(result.arrays, after_add_one(1, range(4)), 0.02 if privacy else 1e-5)


def test_the_clip_is_over_all_arrays_whatever_their_precision():
    _, result = train(privacy=Privacy(1e6, clip=2**0.5), fraction_bits={"bias": 14})
    assert_close(result.arrays, after_add_one(1, range(4)), 0.02)  # eight values of 1, halved


def test_only_selected_rows_change_and_handlers_are_told_them():
    seen = {}

    def rows(message, context):
        selecting = message.content["config"]["server-round"] == 0
        assert ("selected" in message.content) != selecting
        return {"table": [7] if selecting else range(300)}

    def handler(message, context):
        arrays = arrays_of(message)
        seen["selected"] = message.content["selected"]["table"].numpy()
        seen["known"] = np.flatnonzero(arrays["table"][:, 0])
        return reply(message, {"table": arrays["table"] + 1})

    def evaluate(message, context):
        return reply(message, {}, selected=len(message.content["selected"]["table"].numpy()))

    grid = LocalGrid(client_app(handler, FSLMod(rows), evaluate), 4)
    arrays = record(table=np.ones((300, 2), np.float32))
    strategy, result = train(2, grid, arrays, fraction_evaluate=1)
    selected = strategy.privacy["selected"]["table"]
    changed = np.flatnonzero(arrays_of(result.arrays)["table"][:, 0] != 1)
    assert 7 in selected and len(selected) == strategy.privacy["rows_selected"] < 100
    assert result.evaluate_metrics_clientapp[2]["selected"] == len(selected)
    for found in changed, *seen.values():
        np.testing.assert_array_equal(found, selected)


def test_a_padding_row_gets_no_noise():
    model = torch.nn.Embedding(12, 2, padding_idx=3)
    app = client_app(lambda m, _: reply(m, arrays_of(m)), FSLMod())
    arrays = record(weight=model.weight.detach().numpy())
    _, result = train(1, LocalGrid(app, 3), arrays, Privacy(8), model=model, tables=())
    assert np.flatnonzero(~arrays_of(result.arrays)["weight"].any(axis=1)).tolist() == [3]


def fails(message, context):
    raise KeyError("secret")


def spoil(**changes):
    return lambda message, context: reply(message, arrays_of(message) | changes)


HABITS = {
    "raises": (own_rows, fails),
    "NaN": (own_rows, spoil(bias=np.float32([np.nan, 0]))),
    "undeclared rows": (own_rows, spoil(table=np.ones((12, 3), np.float32))),
    "no examples": (own_rows, lambda message, _: reply(message, {}, 0)),
    "other metrics": (own_rows, lambda m, _: reply(m, arrays_of(m), 10**6, secret=[1.0] * 300)),
    "rows function raises": (fails, add_one),
    "too many rows": (lambda *_: {"table": range(9)}, spoil()),
}


def coordinators_view(rows, handler, privacy, folder):
    """All that passes in the clear, when client 0 has this habit."""

    def first(own, others):
        return lambda m, context: (own if partition(context) == 0 else others)(m, context)

    grid = TappedGrid(client_app(first(handler, add_one), FSLMod(first(rows, own_rows))), 4)
    options = {"transfer": "own_rows", "max_rows": 2, "private": ["own"], "directory": folder}
    strategy, result = train(2, grid, initial(own=np.float32([1])), privacy, **options)
    replies = [
        (
            grid.partition_of(m.metadata.dst_node_id),
            list(answer.content),
            repr(calls.unpack(answer.content, Reply)),
        )
        for m, answer in grid.passed[4:]
    ]
    return sorted(replies), strategy.events, result.train_metrics_clientapp


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("privacy", [FAINT, None])
def test_nothing_that_leaves_a_client_shows_its_data_or_its_trouble(
    habit, privacy, tmp_path, warnings
):
    usual = coordinators_view(own_rows, add_one, privacy, tmp_path / "usual")
    assert (coordinators_view(*HABITS[habit], privacy, tmp_path / "other") == usual) == bool(
        privacy
    )
    if privacy:
        assert not any(usual[2].values())
        noted = any("client-0 answers with zeros" in line for line in warnings)
        assert noted == (habit not in ("no examples", "other metrics"))


def test_a_failed_evaluation_stays_with_its_client():
    def evaluate(message, context):
        return reply(message, {}, score=1 / partition(context))

    grid = TappedGrid(client_app(evaluate=evaluate), 4)
    _, result = train(1, grid, fraction_evaluate=1)
    assert result.evaluate_metrics_clientapp[1]["score"] == pytest.approx((1 + 1 / 2 + 1 / 3) / 3)
    replies = [calls.unpack(answer.content, Reply) for _, answer in grid.passed[4:]]
    assert not any(outcome.problem for reply in replies for outcome in reply.outcomes)


def as_evaluation(request):
    (task,) = request.tasks
    return replace(request, tasks=(replace(task, tag=replace(task.tag, phase=Phase.EVALUATE)),))


def with_setup(**changes):
    return lambda request: replace(request, setup=replace(request.setup, **changes))


@pytest.mark.parametrize(
    "twist, cause",
    [
        (with_setup(segments=(Segment(5, 3), Segment(1, 2))), "not those of its model"),
        (with_setup(prime=65537), "another field"),
        (as_evaluation, "must come in an evaluate message"),
    ],
)
def test_a_client_refuses_a_twisted_request_before_it_calls_the_app(twist, cause, tmp_path):
    site = Site(tmp_path, "privacy.epsilon=1e6", "privacy.clip=4")
    site.train(1)
    message = next(
        m
        for m, _ in site.grid.passed
        if m.content.get(calls.CONFIG_RECORD) is not None
        and calls.unpack(m.content, calls.Call).handler_settings
    )
    call = calls.unpack(message.content, calls.Call)
    message.content.update(calls.pack(replace(call, request=twist(call.request))))
    answer = site.grid.deliver(message)
    assert cause in (
        answer.error.reason if answer.has_error() else repr(calls.unpack(answer.content, Reply))
    )


def test_a_bad_update_counts_as_zeros():
    def handler(message, context):
        return (fails if partition(context) == 0 else add_one)(message, context)

    _, result = train(2, LocalGrid(client_app(handler), 4))
    assert_close(result.arrays, after_add_one(2, [1, 2, 3], counted=4), 0.04)


def test_turns_are_dealt_evenly_and_the_noise_is_set_for_them():
    turns = Counter()

    def handler(message, context):
        turns[partition(context)] += 1
        return add_one(message, context)

    strategy, _ = train(
        7, LocalGrid(client_app(handler), 10), privacy=Privacy(8), fraction_train=0.3
    )
    assert sorted(turns.values()) == [2] * 9 + [3]
    # One answer alone would need 0.638. There are three turns, and one to spare.
    assert strategy.privacy["noise_multiplier"] == pytest.approx(0.638 * 2, rel=0.01)
    assert 6.5 < strategy.privacy["epsilon"] < 7


def test_a_resume_keeps_the_rows_and_the_noise_and_may_not_pass_the_budget(tmp_path, warnings):
    def resume(rounds, privacy=EIGHT):
        arrays = record(table=np.ones((300, 3), np.float32), bias=np.float32([1, -1]))
        return train(rounds, None, arrays, privacy, directory=tmp_path, resume=True)[0].privacy

    first = resume(2)
    with pytest.raises(InputError, match=r"privacy.epsilon=8\. .* at most 3 rounds"):
        resume(4)
    for other in Privacy(9), None:
        with pytest.raises(InputError, match="privacy was Privacy"):
            resume(3, other)
    second = resume(3)
    assert first["epsilon"] < second["epsilon"] <= 8
    assert first["noise_multiplier"] == second["noise_multiplier"]

    # Without the journal, the clients still know.
    (tmp_path / "journal.sqlite").unlink()
    third = resume(3)
    assert third["epsilon"] == 8
    for later in second, third:
        np.testing.assert_array_equal(first["selected"]["table"], later["selected"]["table"])
    assert not any("skipped" in line for line in warnings)
    resume(4)
    assert any("its budget of privacy.epsilon=8" in line for line in warnings)
    assert "Round 4 is skipped" in warnings[-1]


def test_the_federation_file_pins_privacy_and_a_new_run_gets_no_new_budget(tmp_path):
    site = Site(tmp_path, "privacy.epsilon=1e6", "privacy.clip=4")
    assert_close(site.train(2), after_add_one(2, range(4)), 0.04)
    with pytest.raises(InputError, match="pins privacy"):
        site.train(2, privacy=Privacy(1e6))

    # The coordinator's own copy of the file has none.
    pinned = Federation.load(site.file)
    replace(pinned, protocol=replace(pinned.protocol, privacy=None)).save(tmp_path / "own.toml")
    with pytest.raises(InputError, match="refused: The federation file pins privacy"):
        site.train(1, federation=tmp_path / "own.toml", directory=tmp_path / "plain")

    shutil.rmtree(tmp_path / "run")
    for store in tmp_path.glob("*.sqlite"):
        store.unlink()
    # Only the first run's spare turn is left.
    assert_close(site.train(2), after_add_one(1, range(4)), 0.04)
    assert site.events["skipped_rounds"] == 1


def test_a_client_with_nowhere_to_count_its_budget_takes_no_part(tmp_path):
    site = Site(tmp_path, "privacy.epsilon=8", listed=False)
    for config in (c for name, c in site.configs.items() if name.startswith("client")):
        del config["fsl-key"], config["fsl-state"]
    with pytest.raises(RunStoppedError, match="needs fsl-state"):
        site.train()


@pytest.mark.parametrize(
    "attempt, text",
    [
        (lambda: Privacy(0), "privacy.epsilon must be"),
        (lambda: Privacy(float("nan")), "privacy.epsilon must be"),
        (lambda: Privacy("8"), "privacy.epsilon must be"),
        (lambda: Privacy(8, delta=0.25), "not protocol.delta"),
        (lambda: Privacy(8, clip=-1), "privacy.clip must be"),
        (lambda: FSL(privacy=8), r"Privacy\(epsilon=8\)"),
        (lambda: FSL(server_lr=0), "server_lr must be"),
        (lambda: train(weighting="per_row"), "weighting=uniform"),
        (lambda: train(arrays=initial(steps=np.int64(0))), r"steps.*private="),
        (lambda: train(privacy=Privacy(1, clip=100)), "beyond the range.*fraction_bits=1"),
        (lambda: train(privacy=Privacy(8, clip=1e-6)), "lost in the precision.*fraction_bits=26"),
    ],
)
def test_bad_settings_name_their_remedy(attempt, text):
    with pytest.raises(InputError, match=text):
        attempt()
