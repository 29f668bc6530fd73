# @package _global_
# Differential privacy on MovieLens 100K, with every user a client in every round.
# The rates were tuned on the validation items, outside the privacy budget.
clients: 943
rounds: 20
eval_every: 10
privacy:
  epsilon: 8
  clip: 16
model:
  dim: 8 # every dimension takes noise
train:
  user_lr: 0.05
  item_lr: 10
  batch_size: 1024 # one gradient over all of a user's items
