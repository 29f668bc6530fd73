"""The built-in experiment: its Flower apps, configuration, launcher and command line."""
