user_lr: 0.2
item_lr: 0.2
dense_lr: 0.002
l2: 0.01
batch_size: 64 # gradients are summed over a batch
epochs: 1
negative_pool: 0 # draw negatives from this many public items a round; 0 for all
max_rows: null # the most item rows that a client trains in a round, negatives included
bias_lr_factor: 1 # with model=history, the biases' rate is this times item_lr
ranking_share: 0 # with model=history, the part of the loss that trains the ranking's own score
damping: 0 # with model=history, a user's loss is divided by their number of items to this power
lr_decay: 0 # the part by which all rates fall, in a straight line; 0.9 ends at a tenth
lr_decay_rounds: null # the round in which they stop falling; null for the last
