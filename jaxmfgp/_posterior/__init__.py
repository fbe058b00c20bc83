"""The one prediction path, as pure functions. Start at `cokriging.py`."""
