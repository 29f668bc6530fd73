"""The built-in experiment: a recommender as a Flower app, trained by FSL and its baselines."""
