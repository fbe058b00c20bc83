"""Point estimates and posterior draws of one level's parameters. Start at `estimators.py`."""
