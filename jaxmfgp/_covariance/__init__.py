"""A level's covariance as a sum of terms. Start at `term.py`, then `covariance.py`."""
