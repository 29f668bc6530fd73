"""A run's figures: predicted, measured, stored and shown."""
