"""Measures what coalitions of parties learn, by running the real roles."""
