strategies:
- fsl
runtime: local
databases: nodes
rounds: 2
clients: 3
clients_per_round: null
seed: 0
eval_every: 5
output_dir: run
resume: true
timeout: 600.0
protocol:
  E: 1
  delta: 0.5
  A: 0
  J: 1
  D: 3
  N: 4
  min_clients: 3
  weighting: examples
  randomness: seeded
  fraction_bits: 22
  transfer: union
data:
  name: file
  min_rating: null
  max_users: null
  holdout: test
  path: ratings.csv
model:
  name: neumf
  dim: 2
train:
  user_lr: 0.2
  item_lr: 0.2
  dense_lr: 0.002
  l2: 0.01
  batch_size: 64
  epochs: 1
  negative_pool: 0
  max_rows: null
  bias_lr_factor: 1.0
  ranking_share: 0.0
  damping: 0.0
  lr_decay: 0.0
  lr_decay_rounds: null
faults:
  client_dropout: 0.0
  late: 0.0
  router_dropout: 0.0
  database_dropout: 0.0
  destroy_database_at: null
  liars: 0
  lie: noise
deployment:
  superlink: null
  federation: null
  coordinator_key: null
  root_certificates: null
server_lr: 1.0
privacy:
  epsilon: null
  delta: 1.0e-05
  clip: 1.0
supernodes: null
fedavg:
  item_lr: null
  bias_lr_factor: null
  l2: null
  lr_decay: null
  temperature: null
  rank_temperature: null
eval_users: 2000
grow: false
