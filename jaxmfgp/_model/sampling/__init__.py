"""Whole functions, drawn from the posterior."""
