"""Bring a study folder's settings up to today's format, as they are read."""

from typing import Any


def migrated_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """In version 1, a model that named no preset was the plain one."""
    if settings.get("version") == 1:
        return settings | {"version": 2, "default_preset": None}
    return settings
