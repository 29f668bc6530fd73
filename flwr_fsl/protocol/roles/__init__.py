"""What each party does with a task: client, router, dealer, database and owner.

`messages.orders` says what each order reads and sends. The methods here say what must hold, which
each party checks for itself: it does not trust the coordinator to ask only for what is safe.
"""
