E: 1 # databases that an eavesdropper reads
delta: 0 # the largest fraction of the model that they may learn, as 0.25 or 1/4
A: 0 # databases that may lie
J: null # databases that may collude against clients; E
D: null # databases needed to read; E + 2
N: null # databases; max(D + 2A, (J + 1)(2A + 1)) + 1
min_clients: 3
weighting: examples # or per_row, uniform
randomness: seeded # or full
fraction_bits: 22 # or by array, as {item.weight: 24}
transfer: union # or own_rows, which needs train.max_rows
