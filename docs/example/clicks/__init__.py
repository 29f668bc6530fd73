"""A small Flower app to copy. The lines marked FSL are all that differs from FedAvg."""
