"""Maximising a model's likelihood, and the results."""
