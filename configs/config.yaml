defaults:
  - _self_
  # These come first, so that a user's file in a group needs only the keys that it changes.
  - protocol/default
  - train/default
  - faults/none
  - protocol: null
  - data: ml100k
  - model: mf
  - train: null
  - faults: null
  - experiment: null

strategies: [fsl, fedavg] # also secaggplus, and unmasked, which protects nothing
runtime: flower # or local: the same apps in one process
supernodes: null # one for each client; or a few, among which a simulation shares the clients
databases: embedded # or servers: each is an HTTP server; or nodes: each is a SuperNode
rounds: 40
clients: 20
clients_per_round: null # all
seed: 0
eval_every: 5 # and in the last round; 0 for never
eval_users: 2000 # whom model=history scores before the last round; null for all
output_dir: null # outputs/<date>_<time>
resume: false
grow: false # lets a resume take data with new items, users or interactions
timeout: 600 # seconds for one exchange
server_lr: 1 # scales the averaged step

fedavg: # FedAvg's and SecAgg+'s own values of these keys of train and model; null for the same
  item_lr: null
  bias_lr_factor: null
  l2: null
  lr_decay: null
  temperature: null
  rank_temperature: null

privacy: # differential privacy for each client's data, with FSL
  epsilon: null # the budget for the whole run; null for none
  delta: 1e-5 # the chance that the bound fails; this is not protocol.delta
  clip: 1 # the largest norm of a client's increment

data:
  min_rating: null # keep all
  max_users: null # keep all
  holdout: test # or validation: score on a part of the training data, for tuning
  validation_items: random # or last: which tenth of each user's stands in for a test file

deployment:
  superlink: null # a connection in your Flower configuration; null starts a simulation
  federation: null # the federation file, on the SuperLink's machine
  coordinator_key: null # for its database servers; also on that machine
  root_certificates: null # whom TLS trusts for them; null for the system's authorities
