"""Lists and points as they stand in a sentence."""

from collections.abc import Sequence
from typing import Any

_MOST_LISTED = 10


def listed(items: Sequence[object]) -> str:
    """The items in words, as in "a, b and c". A long list is cut short."""
    words = [str(item) for item in items[:_MOST_LISTED]]
    if len(items) > _MOST_LISTED:
        words.append(f"{len(items) - _MOST_LISTED} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def in_words(names: Sequence[str], point: Sequence[Any]) -> str:
    """A decoded point, as in "span = 0.5, material = oak"."""
    values = (value if isinstance(value, str) else f"{value:.6g}" for value in point)
    return ", ".join(f"{name} = {value}" for name, value in zip(names, values, strict=True))
