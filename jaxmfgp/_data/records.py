"""Frozen dataclasses as plain values that JSON can hold, and back."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

_KINDS: dict[str, type] = {}


class Record:
    """A dataclass that is saved as it is: by the name of its class, and by its fields.

    Those names are part of the file format, so changing one needs a migration. A field may hold a
    plain value, a function, another record, or a tuple or frozenset of those.
    """

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = cls


def to_plain(value: Any, name_of: Callable[[Any], str | None] | None = None) -> Any:
    """`name_of` gives the name under which a function is saved."""
    if isinstance(value, Record):
        own: Any = value
        entries = {each.name: to_plain(getattr(own, each.name), name_of) for each in fields(own)}
        return {"kind": type(value).__name__, **entries}
    if isinstance(value, tuple):
        return [to_plain(item, name_of) for item in value]
    if isinstance(value, frozenset):
        return {"set": sorted(value)}
    if callable(value) and name_of is not None:
        return {"function": name_of(value)}
    return value


def from_plain(value: Any, function_of: Callable[[str | None], Any] | None = None) -> Any:
    """What `to_plain` took. `function_of` gives the function that was saved under a name."""
    if isinstance(value, list):
        return tuple(from_plain(item, function_of) for item in value)
    if not isinstance(value, dict):
        return value
    if "set" in value:
        return frozenset(value["set"])
    if "function" in value and function_of is not None:
        return function_of(value["function"])
    entries = {name: from_plain(own, function_of) for name, own in value.items() if name != "kind"}
    return _KINDS[value["kind"]](**entries)
