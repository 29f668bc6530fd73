"""Durable state: a database's shares, the coordinator's journal and small whole files."""
