"""A small language model with AdamW and a learning-rate schedule, on made-up text.

The lines marked FSL are all that differs from the same app with FedAvg. Run it with Python.
"""

import math

import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import nn

from flwr_fsl import FSL, FSLMod, LocalGrid  # FSL: was from flwr_fsl import LocalGrid

# The model reads words from a large vocabulary, and predicts one of a few labels at each place.
WORDS = 5000
LABELS = 20
LENGTH = 8
WIDTH = 16

CLIENTS = 4
WORDS_PER_CLIENT = 40
TEXTS_PER_CLIENT = 128
BATCH_SIZE = 8
ROUNDS = 10
FIRST_LEARNING_RATE = 0.04


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.word = nn.Embedding(WORDS, WIDTH)
        self.position = nn.Embedding(LENGTH, WIDTH)
        self.block = nn.TransformerEncoderLayer(
            WIDTH, nhead=2, dim_feedforward=32, dropout=0, batch_first=True
        )
        self.head = nn.Linear(WIDTH, LABELS)

    def forward(self, words):
        """Turn words, (texts, LENGTH), into logits, (texts, LENGTH, LABELS)."""
        hidden = self.word(words) + self.position.weight
        causal_mask = nn.Transformer.generate_square_subsequent_mask(LENGTH)
        return self.head(self.block(hidden, causal_mask))


def load_data(context):
    """A client's words and labels, each (texts, LENGTH). A label follows from the word before."""
    generator = torch.Generator().manual_seed(context.node_config["partition-id"])
    own_words = torch.randint(WORDS, (WORDS_PER_CLIENT,), generator=generator)
    choices = torch.randint(WORDS_PER_CLIENT, (TEXTS_PER_CLIENT, LENGTH), generator=generator)
    words = own_words[choices]
    # The first place has no word before it, and takes its own.
    previous_words = torch.cat([words[:, :1], words[:, :-1]], dim=1)
    return words, previous_words % LABELS


def rows(message, context):  # FSL
    words, _ = load_data(context)  # FSL
    return {"word": words}  # FSL


client = ClientApp(mods=[FSLMod(rows)])  # FSL: was client = ClientApp()


@client.train()
def train(message, context):
    model = Net()
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    optimiser = torch.optim.AdamW(model.parameters(), lr=message.content["config"]["lr"])
    words, labels = load_data(context)
    losses = []
    for batch in torch.arange(len(words)).split(BATCH_SIZE):
        optimiser.zero_grad()
        logits = model(words[batch])
        # The loss takes its logits as (texts, LABELS, LENGTH).
        loss = nn.functional.cross_entropy(logits.mT, labels[batch])
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    metrics = MetricRecord({"loss": sum(losses) / len(losses), "num-examples": len(words)})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


class Cosine(FSL):  # FSL: was class Cosine(FedAvg):
    """A strategy whose learning rate falls along half a cosine wave."""

    def configure_train(self, server_round, arrays, config, grid):
        angle = math.pi * (server_round - 1) / ROUNDS
        config["lr"] = FIRST_LEARNING_RATE * (1 + math.cos(angle)) / 2
        return super().configure_train(server_round, arrays, config, grid)


def main():
    """Train, and return each round's loss."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    model = Net()
    strategy = Cosine(
        model=model,  # FSL
        fraction_evaluate=0,
    )
    result = strategy.start(LocalGrid(client, CLIENTS), ArrayRecord(model.state_dict()), ROUNDS)
    return [metrics["loss"] for metrics in result.train_metrics_clientapp.values()]


if __name__ == "__main__":
    print("Loss by round:", " ".join(f"{loss:.3f}" for loss in main()))
