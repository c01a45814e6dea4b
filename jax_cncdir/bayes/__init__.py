"""Sampling a model's posterior, and the results."""
