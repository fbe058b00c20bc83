"""Predictions, their quantiles, and samples, as NumPy arrays."""
