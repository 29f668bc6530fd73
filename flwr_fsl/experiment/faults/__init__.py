"""Seeded faults, injected from outside: the protocol knows nothing of them."""
