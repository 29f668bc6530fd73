# @package _global_
# Every MovieLens user is a client, and 100 of them train in a round.
clients: 943
clients_per_round: 100
rounds: 200
eval_every: 50
train:
  user_lr: 0.05
  item_lr: 3
