"""The ClientApp. One pair of handlers serves every strategy.

Only the handlers import the models, so that a database node loads no torch.
"""

from functools import lru_cache

import msgspec
import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.baselines import unmasked
from flwr_fsl.experiment.config.data import Examples, examples_of
from flwr_fsl.experiment.config.id_file import order_digest
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.faults.lying_nodes import misbehave
from flwr_fsl.experiment.operators_settings import hold_to_operator
from flwr_fsl.experiment.own_data import catalogue
from flwr_fsl.experiment.own_data.client_data import OwnData, Step
from flwr_fsl.experiment.packing import packs
from flwr_fsl.experiment.packing.node import answer_pack
from flwr_fsl.experiment.partition_data import ORDER_KEY, PartitionData
from flwr_fsl.flower import calls, internals
from flwr_fsl.flower.grids import HeldContext
from flwr_fsl.flower.hooks import NodeHooks
from flwr_fsl.flower.node.handler_messages import ROWS_RECORD, SELECTED_RECORD, VOTES_RECORD
from flwr_fsl.flower.node.identity import DATA, FEDERATION
from flwr_fsl.flower.node.mod import FSLMod
from flwr_fsl.flower.node.witness import witnessed
from flwr_fsl.flower.node.worker import Handler
from flwr_fsl.flower.records import array_record, find_record, from_record, to_record
from flwr_fsl.protocol.messages import Party
from flwr_fsl.protocol.roles.database import Database
from flwr_fsl.recsys.architecture import ITEM_TABLE
from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.recsys.history.biases import Selection
from flwr_fsl.recsys.ranking import in_all_tables, ranking_for

# A run with privacy selects its rows in this round, before it trains.
_SELECTION_ROUND = 0
# Between the pieces of an evaluation, a client's state has the scores so far under this name.
_RANKING_RECORD = "ranking"
_NOT_CONFIGURED = -1


def instructions(settings: Settings, strategy: str) -> ConfigRecord:
    """What the server sends to every handler. A client has user vectors for each `strategy`."""
    settings_json = msgspec.json.encode(settings).decode()
    config = ConfigRecord({"settings": settings_json, "strategy": strategy})
    order = order_digest(settings)
    if order:
        config[ORDER_KEY] = order
    return config


def private_record(strategy: str) -> str:
    """The name under which a client's state has its user vectors."""
    return f"users-{strategy}"


@lru_cache(maxsize=4)
def _decode_settings(settings_json: str) -> Settings:
    return msgspec.json.decode(settings_json, type=Settings)


class _Job:
    """What one message asks of this client."""

    def __init__(self, message: Message, context: Context, step: Step) -> None:
        config = message.content["config"]
        assert isinstance(config, ConfigRecord)
        self.settings = _decode_settings(str(config["settings"]))
        self.round = int(str(config["server-round"]))
        self.model = self.settings.architecture

        users_record = private_record(str(config["strategy"]))
        self.data: OwnData | PartitionData
        if DATA in context.node_config or self.settings.clients_have_own_data:
            self.data = OwnData(self.settings, config, context, step, users_record)
        else:
            self.data = PartitionData(self.settings, config, context, users_record)
        self.shard = self.data.shard

        # With privacy, only the selected items are trained and recommended.
        self.selected: Ints | None = None
        selected_by_table = find_record(message.content, SELECTED_RECORD, ArrayRecord)
        if selected_by_table is not None:
            self.selected = in_all_tables(from_record(selected_by_table))
        self._votes_by_table = find_record(message.content, VOTES_RECORD, ArrayRecord)

    def examples(self) -> Examples:
        return examples_of(self.settings, self.shard, self.data.number, self.round, self.selected)

    def selection(self) -> Selection | None:
        """With privacy, the selected items and their noisy votes, for a model of one table."""
        if self.selected is None:
            return None
        votes = from_record(self._votes_by_table) if self._votes_by_table else {}
        return Selection(self.selected, votes.get(ITEM_TABLE))


def _declare_rows(message: Message, context: Context) -> dict[str, object]:
    job = _Job(message, context, Step.DECLARE)
    if job.round == _SELECTION_ROUND:
        # The client votes only for its own items, since negatives would dilute its vote.
        return dict.fromkeys(job.model.tables, job.shard.history)
    return dict.fromkeys(job.model.tables, job.examples().rows)


def _count_examples(message: Message, context: Context) -> int:
    return len(_Job(message, context, Step.DECLARE).shard.history)


class _Hooks(NodeHooks):
    """Makes a database node lie if the settings choose it, and knows which clients have state."""

    def keeps_state(self, message: Message, context: Context) -> bool:
        """The history model has nothing private. A real node does not take a message's word."""
        config = find_record(message.content, calls.CONFIG_RECORD, ConfigRecord)
        if config is None or not isinstance(context, HeldContext):
            return True
        return _decode_settings(str(config["settings"])).model.name != "history"

    def database(self, database: Database, message: Message) -> Party:
        config = message.content.config_records[calls.CONFIG_RECORD]
        return misbehave(database, _decode_settings(str(config["settings"])))


_fsl_mod = FSLMod(_declare_rows, examples=_count_examples, compact=True, _hooks=_Hooks())
_unmasked_mod = unmasked.UnmaskedMod(_declare_rows, _count_examples)


def _with_own_data(message: Message, context: Context, call_next: Handler) -> Message:
    """A node with data of its own never takes part in a baseline, which would show that data."""
    try:
        catalogue.receive(message, context)
    except InputError as error:
        return witnessed(Message(Error(calls.REFUSED, str(error)), reply_to=message))
    return _fsl_mod(message, context, call_next)


def _by_strategy(message: Message, context: Context, call_next: Handler) -> Message:
    """Passes a message through the mod of the strategy that sent it. FedAvg has none."""
    if DATA in context.node_config:
        return _with_own_data(message, context, call_next)
    # A node that has a federation file never takes part in a baseline. FSL's mod refuses those.
    if calls.RECORD in message.content or FEDERATION in context.node_config:
        return _fsl_mod(message, context, call_next)
    if unmasked.RECORD in message.content:
        return _unmasked_mod(message, context, call_next)
    if internals.SECAGG_RECORD in message.content:
        from flwr_fsl.experiment.baselines import legacy_workflow

        return legacy_workflow.answer(message, context, call_next)
    return call_next(message, context)


app = ClientApp(mods=[hold_to_operator, _by_strategy])


@app.train()
def train(message: Message, context: Context) -> Message:
    from flwr_fsl.experiment import local_training

    job = _Job(message, context, Step.TRAIN)
    shared = from_record(array_record(message.content, "arrays"))
    examples = job.examples()
    users = job.data.users()

    # FSL hands over only the declared rows. A baseline sends whole tables, so the same rows are
    # cut out of those, trained, and put back.
    whole_tables = [] if ROWS_RECORD in message.content else list(job.model.tables)
    own_rows = {name: shared[name][examples.rows] for name in whole_tables}
    # Training changes these arrays in place.
    weights = shared | own_rows | users
    loss = local_training.train(job.settings, job.round, weights, examples, job.selection())
    for name, trained in own_rows.items():
        if not np.isfinite(trained).all():
            raise FloatingPointError(f"its update of {name} has NaN or infinity")
        shared[name][examples.rows] = trained

    job.data.save_users(users)
    job.data.release()
    metrics = MetricRecord({"loss": loss, "num-examples": len(job.shard.history)})
    return Message(RecordDict({"arrays": to_record(shared), "metrics": metrics}), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    """FSL calls this for each piece of the tables in turn, and uses the last piece's metrics."""
    from flwr_fsl.recsys import models

    job = _Job(message, context, Step.EVALUATE)
    records = message.content.array_records
    weights = from_record(records["arrays"]) | job.data.users()

    # This piece has the items from `start` up to `stop`. A baseline sends all in one piece.
    first_table = next(iter(job.model.tables))
    start = 0
    if ROWS_RECORD in records:
        start = int(records[ROWS_RECORD][first_table].numpy()[0])
    stop = start + len(weights[first_table])

    earlier_scores = None
    if start > 0:
        earlier_scores = context.state.array_records.pop(_RANKING_RECORD)["scores"].numpy()
    ranking = ranking_for(job.shard, job.settings.seed, earlier_scores)

    def score(users: slice) -> NDArray[np.float32]:
        """The scores of this piece's items, as (users, items)."""
        scores = models.score_all(job.model, weights, users)
        if job.selected is not None:
            is_selected = np.isin(np.arange(start, stop), job.selected)
            scores[:, ~is_selected] = -np.inf
        return scores

    ranking.add(start, stop, score)
    if stop < job.shard.items:
        context.state[_RANKING_RECORD] = to_record({"scores": ranking.scores})
    else:
        job.data.release()
    metrics, scored_users = ranking.metrics()
    reply = MetricRecord({**metrics, "num-examples": scored_users})
    return Message(RecordDict({"metrics": reply}), reply_to=message)


@app.query(packs.ACTION)
def stand_for_many_clients(message: Message, context: Context) -> Message:
    """With `supernodes`, all messages come in packs, and this passes each to the app."""
    return answer_pack(message, context, app)


@app.query()
def tell_partition(message: Message, context: Context) -> Message:
    """Answers the baselines' roll call."""
    place = ConfigRecord()
    for key in ("partition-id", "num-partitions"):
        place[key] = context.node_config.get(key, _NOT_CONFIGURED)
    return Message(RecordDict({"place": place}), reply_to=message)
