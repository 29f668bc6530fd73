# @package _global_
# A sweep (-m): accuracy when each round's negatives come from a small public pool.
runtime: local
strategies: [fsl]
eval_every: 10
hydra:
  sweeper:
    params:
      train.negative_pool: 50,200
      seed: 0,1,2
