# @package _global_
# A sweep (-m): what tolerating A liars costs, with that many lying.
defaults:
  - override /data: synthetic

strategies: [fsl]
rounds: 10
eval_every: 0
faults:
  liars: ${protocol.A}
hydra:
  sweeper:
    params:
      protocol.A: 0,1,2,3
