"""The ServerApp's side: the strategy, and how it reaches nodes and databases."""
