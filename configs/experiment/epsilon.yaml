# @package _global_
# A sweep (-m): accuracy against the privacy budget. FedAvg has no privacy.
defaults:
  - private
runtime: local
eval_every: 20
hydra:
  sweeper:
    params:
      privacy.epsilon: 2,4,8,16
