# @package _global_
# The history model on Gowalla. Each user is a client, and trains about twice in the whole run.
# All rates were tuned with data.holdout=validation.
defaults:
  - override /data: gowalla
  - override /model: history

strategies: [fsl] # strategies=[fsl,fedavg,unmasked] compares
clients: 29858
clients_per_round: 1000
supernodes: 2
rounds: 60
eval_every: 10
protocol:
  weighting: per_row
  transfer: own_rows
model:
  dim: 32
  temperature: 0.16
  rank_temperature: 0.1
train:
  max_rows: 128
  item_lr: 1
  lr_decay: 0.5
  l2: 0
fedavg: # tuned for itself, in as many trials
  item_lr: 50
  bias_lr_factor: 0.7
  lr_decay: 0.2
  temperature: 0.18
  rank_temperature: 0.12
