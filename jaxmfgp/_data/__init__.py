"""What users pass becomes checked arrays and options here, once. Start at `dataset.py`."""
