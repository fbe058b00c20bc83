"""The one loop that fits every model. Start at `description.py`, then `loop.py`."""
