# @package _global_
# The history model on Gowalla with differential privacy. Each user is a client, and has three turns.
# The settings were tuned with data.holdout=validation, outside the privacy budget.
defaults:
  - override /data: gowalla
  - override /model: history

strategies: [fsl]
clients: 29858
clients_per_round: 14929 # half of them
supernodes: 2
rounds: 6
eval_every: 1
timeout: 3600 # all clients vote in one exchange
server_lr: 600 # the model moves by 0.04 times the sum of the clipped steps
privacy:
  epsilon: 8
  clip: 1
protocol:
  transfer: own_rows
  fraction_bits: 18 # leaves the range for a round in which all clients push one weight
model:
  dim: 8 # every dimension takes noise
  temperature: 0.18
  rank_temperature: 0.13
train:
  max_rows: 96
  item_lr: 1000 # so high that every step is scaled down to the clip
  l2: 0
