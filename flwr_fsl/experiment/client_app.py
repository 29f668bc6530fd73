"""The ClientApp. One pair of handlers serves every strategy. A database node loads no torch."""

from functools import lru_cache

import msgspec
import numpy as np
from flwr.app import ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from numpy.typing import NDArray

from flwr_fsl.experiment.config.data import draw_triples, load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.faults.lying_nodes import misbehave
from flwr_fsl.flower import calls, internals
from flwr_fsl.flower.hooks import NodeHooks
from flwr_fsl.flower.node.identity import FEDERATION
from flwr_fsl.flower.node.mod import FSLMod
from flwr_fsl.flower.node.worker import ROWS_RECORD, SELECTED_RECORD, Handler
from flwr_fsl.flower.records import from_record, to_record
from flwr_fsl.protocol.messages import Party
from flwr_fsl.protocol.roles.database import Database
from flwr_fsl.recsys.architecture import Weights
from flwr_fsl.recsys.negatives import Triples
from flwr_fsl.recsys.ranking import Ranking, in_all_tables


def instructions(settings: Settings, strategy: str) -> ConfigRecord:
    """What the server sends with every call of a handler."""
    return ConfigRecord({"settings": msgspec.json.encode(settings).decode(), "strategy": strategy})


def private_record(strategy: str) -> str:
    """Where a client's state has its user vectors."""
    return f"users-{strategy}"


@lru_cache(maxsize=4)
def _decode(settings: str) -> Settings:
    return msgspec.json.decode(settings, type=Settings)


class _Job:
    """What one message asks of this client."""

    def __init__(self, message: Message, context: Context) -> None:
        config = message.content.config_records["config"]
        self.settings, self._state = _decode(str(config["settings"])), context.state
        self.round, self.client = (
            int(str(config["server-round"])),
            int(context.node_config["partition-id"]),
        )
        self.shard = load_shard(self.settings, self.client)
        self.model, self.record = (
            self.settings.architecture,
            private_record(str(config["strategy"])),
        )

        selected = message.content.array_records.get(SELECTED_RECORD)
        self.selected = None if selected is None else in_all_tables(from_record(selected))

    def triples(self) -> Triples:
        return draw_triples(self.settings, self.client, self.round, self.selected)

    def users(self) -> Weights:
        if self.record in self._state:
            return from_record(self._state.array_records[self.record])
        return self.model.initial_private(len(self.shard.users), self.settings.seed, self.client)


def _rows(message: Message, context: Context) -> dict[str, object]:
    job = _Job(message, context)
    # Round 0 is privacy's selection, in which negatives would only dilute the vote.
    return dict.fromkeys(job.model.tables, job.triples().rows if job.round else job.shard.history)


def _examples(message: Message, context: Context) -> int:
    return len(_Job(message, context).shard.history)


class _Liars(NodeHooks):
    def database(self, database: Database, message: Message) -> Party:
        config = message.content.config_records[calls.CONFIG_RECORD]
        return misbehave(database, _decode(str(config["settings"])))


_fsl = FSLMod(_rows, examples=_examples, compact=True, _hooks=_Liars())


def _by_strategy(message: Message, context: Context, call_next: Handler) -> Message:
    """A node that has a federation file never takes part in a baseline."""
    if calls.RECORD in message.content or FEDERATION in context.node_config:
        return _fsl(message, context, call_next)
    if internals.SECAGG_RECORD in message.content:
        from flwr_fsl.experiment.baselines import legacy_workflow

        return legacy_workflow.answer(message, context, call_next)
    return call_next(message, context)


app = ClientApp(mods=[_by_strategy])


@app.train()
def train(message: Message, context: Context) -> Message:
    from flwr_fsl.recsys import models

    job, shared = _Job(message, context), from_record(message.content.array_records["arrays"])
    triples, users = job.triples(), job.users()
    # The baselines send whole tables.
    whole = [] if ROWS_RECORD in message.content else list(job.model.tables)
    weights = shared | {name: shared[name][triples.rows] for name in whole}
    loss = models.train(job.model, weights | users, triples, job.settings.train)
    for name in whole:
        if not np.isfinite(weights[name]).all():
            raise FloatingPointError(f"its update of {name} has NaN or infinity")
        shared[name][triples.rows] = weights[name]
    context.state[job.record] = to_record(users)
    metrics = MetricRecord({"loss": loss, "num-examples": len(job.shard.history)})
    return Message(RecordDict({"arrays": to_record(shared), "metrics": metrics}), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    from flwr_fsl.recsys import models

    job, records = _Job(message, context), message.content.array_records
    weights, table = from_record(records["arrays"]) | job.users(), next(iter(job.model.tables))
    start = int(records[ROWS_RECORD][table].numpy()[0]) if ROWS_RECORD in records else 0
    stop = start + len(weights[table])
    so_far = context.state.array_records.pop("ranking")["scores"].numpy() if start else None
    ranking = Ranking(job.shard, job.settings.seed, so_far)

    def score(users: slice) -> NDArray[np.float32]:
        scores = models.score_all(job.model, weights, users)
        if job.selected is not None:
            scores[:, ~np.isin(np.arange(start, stop), job.selected)] = -np.inf
        return scores

    ranking.add(start, stop, score)
    if stop < job.shard.items:
        context.state["ranking"] = to_record({"scores": ranking.scores})
    metrics, users = ranking.metrics()
    reply = MetricRecord({**metrics, "num-examples": users})
    return Message(RecordDict({"metrics": reply}), reply_to=message)


@app.query()
def tell_partition(message: Message, context: Context) -> Message:
    place = {key: context.node_config.get(key, -1) for key in ("partition-id", "num-partitions")}
    return Message(RecordDict({"place": ConfigRecord(dict(place))}), reply_to=message)
