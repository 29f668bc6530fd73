"""Flower's own FedAvg and SecAgg+, and submodel learning in the clear, for comparison."""
