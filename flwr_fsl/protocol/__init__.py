"""The protocol, with no Flower, no torch and no I/O. Here is what all of its parties share.

Parties cannot reach each other. The coordinator sends each a `Request` and gets a `Reply`, and
relays the `Envelope`s inside them. `roles` has the parties' steps, and `coordinator` their order.
"""
