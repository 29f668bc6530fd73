"""The history model, in which a user has no vector of their own, and is the mean of their items.

A row of its one table is an item's embedding and then its bias. `examples.py` draws what a client
trains on, `training.py` has the loss, `biases.py` the model's form with privacy, and `scoring.py`
ranks. Only `training.py` and `scoring.py` load torch.
"""
