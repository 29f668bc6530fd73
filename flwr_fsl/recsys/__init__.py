"""Recommendation data, models, training and metrics. Nothing here knows of the protocol."""
