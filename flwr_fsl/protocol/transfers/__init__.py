"""The ways in which rows and increments travel. `kinds.kind_of` picks the one of a plan."""
