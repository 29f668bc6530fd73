"""What the coordinator does: it orders steps, relays, retries and commits.

Start at `masked_sum`, which has the steps that every phase shares.
"""
