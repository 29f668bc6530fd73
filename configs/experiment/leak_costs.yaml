# @package _global_
# A sweep (-m): what delta saves, at the paper's N=4 and D=3. A lost database forces a repair.
defaults:
  - override /data: synthetic

runtime: local
strategies: [fsl]
rounds: 2
clients: 5
eval_every: 0
data:
  items: 2000
model:
  dim: 59 # rows of 60 weights, which most of these deltas divide evenly
protocol:
  D: 3
faults:
  destroy_database_at: 1
hydra:
  sweeper:
    params:
      protocol.E: 1,2
      protocol.delta: 0,1/10,1/4,2/5,1/2,2/3,5/6,1
