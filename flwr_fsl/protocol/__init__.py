"""The protocol, with no Flower, no torch and no I/O. Here is what all of its parties share.

Start at `messages`, which specifies a round. `roles` has what each party does with an order, and
`coordinator` the sequence of the orders.
"""
