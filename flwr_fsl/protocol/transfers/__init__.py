"""The ways in which rows and increments travel. `kinds.transfer_of` picks a write's."""
