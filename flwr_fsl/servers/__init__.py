"""A database as an HTTP server of its own, and the coordinator's calls to it, without Flower."""
