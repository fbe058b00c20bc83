"""A level's linear algebra: exact, or by an approximation. Start at `solver.py`."""
