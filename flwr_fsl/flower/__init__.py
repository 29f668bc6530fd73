"""The protocol on Flower: the strategy, the client mod, database nodes and sealed channels."""
