"""What each party does with a task: client, router, dealer, database and owner."""
