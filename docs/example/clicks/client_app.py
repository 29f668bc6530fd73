"""The ClientApp, which declares the rows that a client uses, and trains them."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from clicks import task
from flwr_fsl import FSLMod


def rows(message: Message, context: Context) -> dict:  # FSL
    """The rows of each table that this client will train in the round."""
    items, tags, _ = task.load_data(context.node_config["partition-id"])
    return {"item": items, "tags": tags}


app = ClientApp(mods=[FSLMod(rows)])  # FSL: was ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    model = task.Net()
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    loss = task.train(model, context.node_config["partition-id"])
    metrics = MetricRecord({"loss": loss, "num-examples": task.EXAMPLES})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)
