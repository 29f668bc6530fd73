"""The model and some made-up data. Nothing here knows of FSL."""

import torch
from torch import nn

ITEMS, TAGS, EXAMPLES = 5000, 300, 200


class Net(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.item = nn.Embedding(ITEMS, 8, sparse=True)
        self.tags = nn.EmbeddingBag(TAGS, 4, padding_idx=0)
        self.head = nn.Linear(12, 1)

    def forward(self, items: torch.Tensor, tags: torch.Tensor) -> torch.Tensor:
        return self.head(torch.cat([self.item(items), self.tags(tags)], dim=1)).squeeze(1)


def load_data(partition: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Items, their tags, and whether they were clicked. A client sees a few of the items."""
    generator = torch.Generator().manual_seed(partition)
    items = torch.randint(ITEMS, (40,), generator=generator).repeat(EXAMPLES // 40)
    tags = torch.stack([items % TAGS, items % 7], dim=1)
    return items, tags, (items % 7 < 3).float()


def train(model: Net, partition: int) -> float:
    items, tags, clicks = load_data(partition)
    optimiser, total = torch.optim.SGD(model.parameters(), lr=0.5), 0.0
    for batch in torch.arange(EXAMPLES).split(20):
        optimiser.zero_grad()
        logits = model(items[batch], tags[batch])
        loss = nn.functional.binary_cross_entropy_with_logits(logits, clicks[batch])
        loss.backward()
        optimiser.step()
        total += loss.item() * len(batch)
    return total / EXAMPLES
