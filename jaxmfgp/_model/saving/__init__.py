"""Saved files: their container, their layout, and the migration of older versions."""
