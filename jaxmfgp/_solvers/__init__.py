"""A level's linear algebra: exact, or through inducing points. Start at `solver.py`."""
