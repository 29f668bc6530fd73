"""A small language model with AdamW and a learning-rate schedule, on made-up text.

The lines marked FSL are all that differs from the same app with FedAvg. Run it with Python.
"""

import math

import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import nn

from flwr_fsl import FSL, FSLMod, LocalGrid  # FSL: was from flwr_fsl import LocalGrid

WORDS, COMMON, LENGTH, WIDTH, CLIENTS, ROUNDS = 5000, 20, 8, 16, 4, 10


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.word = nn.Embedding(WORDS, WIDTH)
        self.position = nn.Embedding(LENGTH, WIDTH)
        self.block = nn.TransformerEncoderLayer(WIDTH, 2, 32, dropout=0, batch_first=True)
        self.head = nn.Linear(WIDTH, COMMON)

    def forward(self, words):
        hidden = self.word(words) + self.position.weight
        return self.head(self.block(hidden, nn.Transformer.generate_square_subsequent_mask(LENGTH)))


def load_data(context):
    """A client has 40 words of its own. At each place, the label follows from the word before."""
    generator = torch.Generator().manual_seed(context.node_config["partition-id"])
    own = torch.randint(WORDS, (40,), generator=generator)
    words = own[torch.randint(len(own), (128, LENGTH), generator=generator)]
    return words, torch.cat([words[:, :1], words[:, :-1]], dim=1) % COMMON


def rows(message, context):  # FSL
    return {"word": load_data(context)[0]}  # FSL


client = ClientApp(mods=[FSLMod(rows)])  # FSL: was client = ClientApp()


@client.train()
def train(message, context):
    model, (words, labels), losses = Net(), load_data(context), []
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    optimiser = torch.optim.AdamW(model.parameters(), message.content["config"]["lr"])
    for batch in torch.arange(len(words)).split(8):
        optimiser.zero_grad()
        loss = nn.functional.cross_entropy(model(words[batch]).mT, labels[batch])
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    metrics = MetricRecord({"loss": sum(losses) / len(losses), "num-examples": len(words)})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


class Cosine(FSL):  # FSL: was class Cosine(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        config["lr"] = 0.02 * (1 + math.cos(math.pi * (server_round - 1) / ROUNDS))
        return super().configure_train(server_round, arrays, config, grid)


def main():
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
    print("Loss by round:", *(f"{loss:.3f}" for loss in main()))
