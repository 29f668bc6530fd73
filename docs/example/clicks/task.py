"""The model and some made-up data. Nothing here knows of FSL."""

import torch
from torch import nn

ITEMS = 5000
TAGS = 300
ITEM_WIDTH = 8
TAG_WIDTH = 4
# Each item is in one of seven categories, and users click on the items of the first three.
CATEGORIES = 7
CLICKED_CATEGORIES = 3

# A client has 200 examples, which show only 40 of the items.
EXAMPLES = 200
ITEMS_PER_CLIENT = 40
BATCH_SIZE = 20


class Net(nn.Module):
    """Predicts a click from an item and its tags. Each of the two has an embedding table."""

    def __init__(self) -> None:
        super().__init__()
        self.item = nn.Embedding(ITEMS, ITEM_WIDTH, sparse=True)
        self.tags = nn.EmbeddingBag(TAGS, TAG_WIDTH, padding_idx=0)
        self.head = nn.Linear(ITEM_WIDTH + TAG_WIDTH, out_features=1)

    def forward(self, items: torch.Tensor, tags: torch.Tensor) -> torch.Tensor:
        """Turn items, (examples,), and their tags, (examples, 2), into logits, (examples,)."""
        features = torch.cat([self.item(items), self.tags(tags)], dim=1)
        return self.head(features).squeeze(dim=1)


def load_data(partition: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """One client's examples: the items, two tags for each, and whether each was clicked."""
    generator = torch.Generator().manual_seed(partition)
    own_items = torch.randint(ITEMS, (ITEMS_PER_CLIENT,), generator=generator)
    items = own_items.repeat(EXAMPLES // ITEMS_PER_CLIENT)
    categories = items % CATEGORIES
    tags = torch.stack([items % TAGS, categories], dim=1)
    clicks = (categories < CLICKED_CATEGORIES).float()
    return items, tags, clicks


def train(model: Net, partition: int) -> float:
    """Train for one epoch on a client's examples, and return the mean loss."""
    items, tags, clicks = load_data(partition)
    optimiser = torch.optim.SGD(model.parameters(), lr=0.5)
    total_loss = 0.0
    for batch in torch.arange(EXAMPLES).split(BATCH_SIZE):
        optimiser.zero_grad()
        logits = model(items[batch], tags[batch])
        loss = nn.functional.binary_cross_entropy_with_logits(logits, clicks[batch])
        loss.backward()
        optimiser.step()
        total_loss += loss.item() * len(batch)
    return total_loss / EXAMPLES
