"""Small runs with differential privacy, under faults, and what those cost each client."""
