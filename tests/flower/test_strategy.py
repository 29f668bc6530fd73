import gc
import inspect

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, MetricRecord
from flwr.common.serde import message_to_proto
from flwr.serverapp.strategy import FedAvg, Result, Strategy

import flwr_fsl
from flwr_fsl import FSL, FSLMod, InputError, RunStoppedError
from flwr_fsl.flower import calls
from flwr_fsl.flower.grids import LocalGrid
from flwr_fsl.flower.traffic import message_bytes
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.messages import Answer, Close, Envelope, EnvelopeKind, Phase, Reply
from flwr_fsl.protocol.vectors import VectorFormat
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

pytestmark = pytest.mark.usefixtures("no_pauses")


def run(app=None, rounds=1, nodes=4, arrays=None, **options):
    strategy = FSL(**{"tables": ["table"], "fraction_evaluate": 0} | options)
    grid = nodes if isinstance(nodes, LocalGrid) else LocalGrid(app or client_app(), nodes)
    return strategy.start(grid, arrays or initial(), rounds), strategy.events


def tasks_of(message):
    request = calls.unpack(message.content, calls.Call).request
    return request.tasks if request else ()


def test_the_public_api_is_small_and_start_is_fedavgs():
    assert flwr_fsl.__all__ == [
        "FSL",
        "FSLError",
        "FSLMod",
        "InputError",
        "LocalGrid",
        "Privacy",
        "RoundReport",
        "RunStoppedError",
        "open_sealed",
        "private_arrays",
    ]
    assert all(getattr(flwr_fsl, name) for name in flwr_fsl.__all__) and issubclass(FSL, Strategy)
    ours, theirs = (inspect.signature(kind.start).parameters.values() for kind in (FSL, FedAvg))
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


@pytest.mark.parametrize("counts_first", [False, True])
def test_results_match_fedavgs(counts_first):
    def count(message, context):
        return 1 + 7 * partition(context)

    def train(message, context):
        arrays, config = arrays_of(message), message.content["config"]
        arrays["table"][own_rows(message, context)["table"]] *= (
            config["rate"] / config["server-round"]
        )
        arrays["bias"] += partition(context)
        return reply(
            message,
            arrays,
            count(message, context),
            loss=partition(context) / 3,
            pair=[1.0, float(partition(context))],
        )

    def evaluate(message, context):
        total = float(arrays_of(message)["table"].sum()) * message.content["config"]["scale"]
        return reply(message, None, 2 + partition(context), total=total + partition(context))

    def start(strategy, mod):
        configs = ConfigRecord({"rate": 0.9}), ConfigRecord({"scale": 0.1})
        grid = LocalGrid(client_app(train, mod, evaluate), 5)
        return strategy.start(
            grid,
            initial(),
            3,
            60,
            *configs,
            lambda _, a: MetricRecord({"bias": float(a["bias"].numpy()[0])}),
        )

    ours = start(FSL(tables=["table"]), FSLMod(own_rows, examples=count if counts_first else None))
    theirs = start(FedAvg(), False)
    assert isinstance(ours, Result) and list(ours.arrays) == list(theirs.arrays)
    assert_close(ours.arrays, arrays_of(theirs.arrays))
    for kind in (
        "train_metrics_clientapp",
        "evaluate_metrics_clientapp",
        "evaluate_metrics_serverapp",
    ):
        assert getattr(ours, kind).keys() == getattr(theirs, kind).keys()
        for round, metrics in getattr(theirs, kind).items():
            assert getattr(ours, kind)[round].keys() == metrics.keys()
            assert_close(dict(getattr(ours, kind)[round]), metrics, 1e-4)


def test_per_row_averages_over_those_who_touched_a_row():
    expected = after_add_one(1, range(4))
    expected["table"][:4] += 0.75
    assert_close(run(weighting="per_row")[0].arrays, expected)


def test_with_no_table_it_is_secure_aggregation():
    assert_close(run(client_app(mod=FSLMod()), tables=[])[0].arrays, after_add_one(1, range(4)))


def test_a_compact_client_sees_only_its_own_rows():
    seen = []

    def train(message, context):
        arrays = arrays_of(message)
        seen.append(
            (message.content["rows"]["table"].numpy().tolist(), arrays["table"][:, 0].tolist())
        )
        return reply(message, {name: array + 1 for name, array in arrays.items()})

    mod = FSLMod(lambda message, context: {"table": [10, partition(context), 10]}, compact=True)
    assert_close(run(client_app(train, mod))[0].arrays, after_add_one(1, range(4)))
    assert sorted(seen) == [([i, 10], [i * 3 / 8, 30 / 8]) for i in range(4)]


def test_evaluation_in_pieces_covers_every_row_once():
    def evaluate(message, context):
        seen = context.state.setdefault("seen", ConfigRecord({"rows": []}))
        seen["rows"] = [*seen["rows"], *message.content["rows"]["table"].numpy().tolist()]
        assert len(arrays_of(message)["table"]) <= 5 and "bias" in message.content["arrays"]
        return reply(message, None, rows=[float(row) for row in seen["rows"]])

    result, _ = run(client_app(evaluate=evaluate), fraction_evaluate=1, evaluate_piece_rows=5)
    assert result.evaluate_metrics_clientapp[1]["rows"] == list(range(12))


def test_the_same_seed_samples_the_same_clients_whatever_the_node_ids():
    first, again, other = (
        arrays_of(run(rounds=3, nodes=9, fraction_train=0.4, seed=s)[0].arrays) for s in (1, 1, 2)
    )
    assert np.array_equal(first["table"], again["table"])
    assert not np.array_equal(first["table"], other["table"])


@pytest.mark.parametrize("compact", [False, True])
def test_message_sizes_do_not_depend_on_a_clients_rows_or_data(compact):
    def sizes(wanted):
        def train(message, context):
            return reply(
                message, arrays_of(message), 1000 * len(wanted[partition(context)]), loss=0.5
            )

        mod = FSLMod(
            lambda _, context: {"table": wanted[partition(context)]},
            examples=lambda _, context: 1000 * len(wanted[partition(context)]),
            compact=compact,
        )
        grid = TappedGrid(client_app(train, mod), 4)
        run(nodes=grid, rounds=2)
        frames = (
            [len(a.data) for m in pair for a in m.content[calls.RECORD].values()]
            for pair in grid.passed
        )
        return sorted(
            zip(
                (grid.partition_of(m.metadata.dst_node_id) for m, _ in grid.passed),
                frames,
                strict=True,
            )
        )

    assert sizes([[0, 1, 2, 3, 4, 5], [], [0], [1]]) == sizes([[5], [0, 1], [2, 3], [3, 4, 5]])
    # The control: the union's size does show.
    assert sizes([[0], [0], [0], [0]]) != sizes([[0], [1], [2], [3]])


@pytest.mark.parametrize("masked", [True, False])
def test_no_clients_loss_or_count_reaches_the_server(masked, monkeypatch):
    if not masked:
        monkeypatch.setattr(VectorFormat, "expand", lambda self, token: self.zeros())
    counts = [123_457, 234_568, 345_679, 456_781]
    grid = TappedGrid(
        client_app(lambda m, c: reply(m, arrays_of(m), counts[partition(c)], loss=0.75)), 4
    )
    assert run(nodes=grid)[0].train_metrics_clientapp[1]["loss"] == 0.75
    heard = b"".join(message_to_proto(answer).SerializeToString() for _, answer in grid.passed)
    secrets = [np.uint64(value).tobytes() for n in counts for value in (n, n * 0.75 * tally.SCALE)]
    assert [secret in heard for secret in secrets] == [not masked] * 8
    assert not any(answer.content.metric_records for _, answer in grid.passed)


def test_the_mod_refuses_plain_fedavg():
    grid = TappedGrid(client_app(), 3)
    assert not FedAvg(fraction_evaluate=0).start(grid, initial(), 1).arrays
    assert all("only the FSL strategy" in answer.error.reason for _, answer in grid.passed)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda a: a | {"bias": a["bias"] * np.nan}, "bias has NaN or infinity"),
        (lambda a: a | {"table": a["table"] + np.inf}, "table has NaN or infinity"),
        (lambda a: a | {"table": a["table"][:, :2]}, "table has the wrong shape"),
        (lambda a: {"table": a["table"]}, "lacks real numbers for bias"),
        (lambda a: a | {"extra": np.zeros(1)}, "extra that the model lacks"),
        (lambda a: a["my secret"], "raised KeyError"),
    ],
)
def test_a_bad_update_is_left_out_and_reported(spoil, cause, warnings):
    def train(message, context):
        context.state["steps"] = ConfigRecord({"taken": 1})
        good = add_one(message, context)
        return reply(message, spoil(arrays_of(good))) if partition(context) == 2 else good

    grid = TappedGrid(client_app(train), 4)
    result, events = run(nodes=grid)
    assert_close(result.arrays, after_add_one(1, [0, 1, 3]))
    assert events["rejected_updates"] == 1
    assert any("client-2" in text and cause in text for text in warnings)
    assert {partition(c) for c in grid.contexts.values() if "steps" in c.state} == {0, 1, 3}
    assert not any(
        b"my secret" in answer.content[calls.RECORD]["0"].data for _, answer in grid.passed
    )


@pytest.mark.parametrize("counts_first", [False, True])
def test_a_client_without_data_does_no_harm(counts_first, tmp_path):
    def train(message, context):
        if partition(context) == 3:
            return reply(message, {"bias": np.float32([np.nan])}, 0, other=np.nan)
        return add_one(message, context)

    mod = FSLMod(own_rows, examples=(lambda _, c: int(partition(c) < 3)) if counts_first else None)
    app = client_app(train, mod, lambda message, context: reply(message, None, score=1.0))
    for rounds in 1, 2:
        options = {
            "private": ["mine"],
            "directory": tmp_path,
            "resume": True,
            "fraction_evaluate": 1,
        }
        result, events = run(app, rounds, arrays=initial(mine=np.zeros(1)), **options)
    assert_close(result.arrays, after_add_one(2, range(3)))
    assert result.train_metrics_clientapp[2]["loss"] == 1 and events["client_dropouts"] == 0


def test_a_round_in_which_nobody_has_data_changes_nothing():
    result, _ = run(client_app(mod=FSLMod(own_rows, examples=lambda *_: 0)), 2)
    assert_close(result.arrays, arrays_of(initial()), 0)


def test_clipping_is_reported_and_nothing_wraps(warnings):
    app = client_app(lambda m, c: reply(m, arrays_of(m) | {"bias": np.float32([1e30, -1e30])}))
    result, events = run(app, 3)
    assert_close(result.arrays, {"bias": [128, -128]}, 1e-4)
    assert events["clipped"] >= 24 and any(
        "clipped 8 increments of bias" in text for text in warnings
    )


@pytest.mark.parametrize(
    ("app", "cause"),
    [
        (client_app(mod=FSLMod(lambda *_: {"table": [10]})), "did not declare"),
        (client_app(mod=FSLMod(lambda *_: {"tabel": [1]})), "nearest name is 'table'"),
        (client_app(mod=FSLMod(lambda *_: {"table": [12]})), "from 0 to 11"),
        (client_app(mod=FSLMod(lambda *_: {"table": [-1]})), "from 0 to 11"),
        (client_app(mod=FSLMod(lambda *_: {"table": [1.5]})), "whole numbers"),
        (client_app(mod=FSLMod(lambda *_: [1])), "must return a dict"),
        (client_app(mod=FSLMod(own_rows, examples=lambda *_: 2)), "differs from what its examples"),
        (client_app(lambda m, c: reply(m, arrays_of(m), -1)), "a number from 0"),
        (client_app(lambda m, c: reply(m, None)), "one ArrayRecord"),
        (client_app(lambda m, c: Message(m.content, reply_to=m)), "one MetricRecord"),
        (client_app(lambda m, c: 1 / 0), "Every client failed.*ZeroDivisionError"),
    ],
)
def test_a_mistake_in_the_app_stops_the_run_and_is_named(app, cause):
    with pytest.raises(RunStoppedError, match=cause):
        run(app)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nodes": 2, "connect_timeout": 0}, "needs 3 clients, and has 2.*num-supernodes=3"),
        ({"app": client_app(mod=False)}, "Add FSLMod"),
        ({"resume": True}, "need a directory"),
        ({"tables": "table"}, "lists of names"),
        ({"rounds": 2.0}, "whole number"),
        ({"E": 2, "J": 1}, "use J=2"),
    ],
)
def test_bad_settings_are_refused_before_training(options, cause):
    with pytest.raises(InputError, match=cause):
        run(**options)


@pytest.mark.usefixtures("clock")
def test_a_reply_after_the_timeout_is_late_and_its_node_gets_no_second_message_meanwhile():
    grid, held = TappedGrid(client_app(mod=FSLMod(own_rows, examples=lambda *_: 1)), 5), []

    def withhold(answer):
        outcomes = calls.unpack(answer.content, Reply).outcomes if len(grid.passed) > 13 else ()
        sent = (envelope.kind for outcome in outcomes for envelope in outcome.outbox)
        routed = len(grid.passed) > 18
        if (
            grid.partition_of(answer.metadata.src_node_id) == 4
            and EnvelopeKind.ANSWER in sent
            and not routed
        ):
            held.append(answer)
        return answer in held and not routed

    grid.withhold = withhold
    strategy = FSL(tables=["table"], fraction_evaluate=0)
    result = strategy.start(grid, initial(), 1, timeout=0.2)
    assert_close(result.arrays, after_add_one(1, range(4), counted=5))
    assert (strategy.events["late_answers"], strategy.events["client_dropouts"]) == (1, 0)
    assert all(
        grid.partition_of(message.metadata.dst_node_id) != 4 for message, _ in grid.passed[18:]
    )


def test_a_round_repeated_after_the_next_was_declared_trains_on_its_own_batch():
    def rows(message, context):
        context.state["batch"] = ConfigRecord({"row": message.content["config"]["server-round"]})
        return {"table": [context.state["batch"]["row"]]}

    def train(message, context):
        step = context.state["batch"]["row"]
        return reply(message, arrays_of(message) | {"table": arrays_of(message)["table"] + step})

    grid, spoilt = (
        TappedGrid(client_app(train, FSLMod(rows, examples=lambda *_: 1, compact=True)), 4),
        [],
    )

    def lose_the_first_reads(message):
        call = calls.unpack(message.content, calls.Call)
        tasks = tasks_of(message)
        if len(tasks) == 2 and isinstance(tasks[0].order, Answer) and len(spoilt) < 4:
            spoilt.append(message)
            lost = type(tasks[0])(tasks[0].tag, tasks[0].order)
            request = type(call.request)(call.request.setup, call.request.head, (lost, tasks[1]))
            changed = calls.Call(call.run_settings, request, call.handler_settings)
            message.content[calls.RECORD] = calls.pack(changed)[calls.RECORD]

    grid.on_request = lose_the_first_reads
    result, events = run(nodes=grid, rounds=2, arrays=record(table=np.zeros((4, 1), np.float32)))
    assert events["retries"] == 1
    assert arrays_of(result.arrays)["table"].ravel().tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize("counts_first", [False, True])
@pytest.mark.parametrize(("databases", "exchanges"), [("embedded", 2), ("nodes", 5)])
def test_exchanges_per_round(databases, exchanges, counts_first, tmp_path):
    def total(rounds):
        mod = FSLMod(own_rows, examples=(lambda *_: 1) if counts_first else None)
        grid, pushes = LocalGrid(client_app(mod=mod), 8), []
        push = grid.push_messages
        grid.push_messages = lambda messages: pushes.append(messages) or push(messages)
        run(nodes=grid, rounds=rounds, databases=databases, directory=tmp_path / str(rounds))
        for messages in pushes:
            assert len({message.metadata.dst_node_id for message in messages}) == len(messages)
        return len(pushes)

    assert total(5) - total(2) == 3 * exchanges


def test_counted_bytes_are_the_serialised_bytes():
    grid = TappedGrid(client_app(mod=FSLMod()), 3)
    run(nodes=grid, arrays=initial(large=np.zeros(50_000, np.float32)))
    messages = [message for pair in grid.passed for message in pair]
    assert any(
        t.tag.phase is Phase.WRITE and not isinstance(t.order, Close)
        for m, _ in grid.passed
        for t in tasks_of(m)
    )
    for message in messages:
        real = len(message_to_proto(message).SerializeToString())
        assert message_bytes(message) == pytest.approx(real, rel=1e-3, abs=8)


def test_a_client_that_keeps_failing_shortens_one_step_only():
    def train(message, context):
        failing = partition(context) == 3 and message.content["config"]["server-round"] > 1
        return (
            reply(message, {"bias": np.float32([np.nan])}) if failing else add_one(message, context)
        )

    assert_close(run(client_app(train), 4)[0].arrays, {"bias": np.float32([1, -1]) + 3.75})


def test_a_users_own_app_gets_each_rounds_time_and_traffic():
    grid = TappedGrid(client_app(mod=FSLMod(own_rows, examples=lambda *_: 1)), 4)
    strategy = FSL(tables=["table"], fraction_evaluate=0)
    strategy.start(grid, initial(), 2)
    first, second = strategy.costs.values()
    sent = sum(message_to_proto(m).ByteSize() for pair in grid.passed[4:] for m in pair)
    assert 4 * (first["bytes_per_client"] + second["bytes_per_client"]) == pytest.approx(
        sent, rel=0.01
    )
    assert second["bytes_per_router"] > second["bytes_per_ordinary_client"]
    assert second["seconds"] >= sum(second["seconds_by_step"].values()) > 0
    assert (first["exchanges"], second["exchanges"]) == (4, 2)


@pytest.mark.parametrize(
    "options",
    [{}, {"transfer": "own_rows", "max_rows": 2}, {"privacy": flwr_fsl.Privacy(8)}],
    ids=str,
)
def test_a_rounds_messages_are_freed_without_the_cycle_collector(options):
    def count(report):
        held.append(sum(type(thing) is Envelope for thing in gc.get_objects()))

    held, strategy = [], FSL(tables=["table"], fraction_evaluate=0, callback=count, **options)
    gc.freeze()  # The count need not go through all the objects that exist already.
    gc.disable()
    try:
        strategy.start(LocalGrid(client_app(), 4), initial(), 6)
    finally:
        gc.enable()
        gc.unfreeze()
    assert held[-1] <= held[1]
