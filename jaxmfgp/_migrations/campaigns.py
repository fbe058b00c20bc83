"""Bring a stored campaign's events up to today's format, as they are read."""

from typing import Any


def migrated_event(event: dict[str, Any]) -> dict[str, Any]:
    """Version 1 stated the preset only if the user had chosen one."""
    if "statement" in event:
        arguments = event["statement"]["arguments"]
        seeks_optimum = isinstance(arguments["goal"], dict)
        arguments.setdefault("preset", "search" if seeks_optimum else None)
    return event
