"""The one prediction path, as pure functions. Start at `chain.py`."""
