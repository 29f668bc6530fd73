"""What to run: the settings, the Hydra overrides that make them, and the data that they name."""
