"""Flower's own FedAvg and SecAgg+, for comparison."""
