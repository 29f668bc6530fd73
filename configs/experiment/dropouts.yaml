# @package _global_
# A sweep (-m): accuracy as clients drop out.
runtime: local
strategies: [fsl]
eval_every: 10
hydra:
  sweeper:
    params:
      faults.client_dropout: 0,0.2,0.4,0.6
      seed: 0,1,2
