"""What the coordinator does: it orders steps, relays envelopes, retries and commits.

Start at `masked_sum`, which has the five steps that every phase shares. `retry_state` says what
happens when one of them fails, and `training_round` puts the sums of a round together.
"""
