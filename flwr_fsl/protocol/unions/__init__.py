"""The kinds of private set union. `kinds.union_of` picks the one that a plan calls for."""
