"""The user's side of a fit: NumPy in and out, in the user's units. Start at `fitting.py`."""
