"""Runs in which each client has a file of its own, and the coordinator only a list of item ids.

`catalogue.py` takes that list to the clients, `client_file.py` reads a client's file, and
`client_data.py` gives the handlers its users and their vectors.
"""
