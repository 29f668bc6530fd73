# @package _global_
# experiment=gowalla with five times the rounds, and twice the dimensions and rows.
# All rates were tuned with data.holdout=validation, which takes each user's last items here.
defaults:
  - override /data: gowalla
  - override /model: history

strategies: [fsl] # strategies=[unmasked] gives the same model sooner, and protects nothing
clients: 29858
clients_per_round: 1000
supernodes: 2
rounds: 300
eval_every: 50
protocol:
  weighting: per_row
  transfer: own_rows
data:
  validation_items: last
model:
  dim: 64
  temperature: 0.18
  rank_temperature: 0.1
train:
  max_rows: 256
  ranking_share: 0.7
  damping: 0.5
  item_lr: 11
  bias_lr_factor: 0.75
  lr_decay: 0.97
  l2: 0.00045
