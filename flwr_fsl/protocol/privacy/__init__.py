"""Differential privacy: the budget, the noise that it calls for, and the selection of rows."""
