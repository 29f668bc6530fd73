"""The roles and their messages. No Flower, no torch and no I/O.

Parties cannot reach each other. The coordinator sends each a `Request` and gets a `Reply`, and
relays the `Envelope`s inside them. `masked_sum` has the steps that every phase shares.
"""
