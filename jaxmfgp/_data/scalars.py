"""Numbers and choices. NumPy is not imported, so the command line's help can use these."""

import math
import numbers
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any


def probability_of(value: Any, name: str = "probability") -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} is {value!r}; pass a number between 0 and 1, such as 0.95.")
    return float(value)


def number(name: str, value: Any) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not math.isfinite(value):
        raise ValueError(f"{name} is {value!r}; pass a finite number.")
    return float(value)


def integer(name: str, value: Any, minimum: int = 1, *, most: float = math.inf) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < minimum:
        raise ValueError(f"{name} is {value!r}; pass a whole number, at least {minimum}.")
    if int(value) > most:
        raise ValueError(f"{name} is {value}; pass at most {most}.")
    return int(value)


def switch(name: str, value: Any) -> bool | None:
    if value is not None and type(value).__name__ != "bool":  # NumPy's has the same name
        raise ValueError(f"{name} is {value!r}; pass True, False or None.")
    return None if value is None else bool(value)


def choice(name: str, value: Any, options: Collection[str | None]) -> None:
    if not isinstance(value, str | None) or value not in options:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, options))}.")


def resolve(name: str, value: Any, known: Mapping[str, Callable[..., Any]]) -> Any:
    """The function that an option names or is."""
    if callable(value):
        return value
    if not isinstance(value, str) or value not in known:
        choices = ", ".join(map(repr, known))
        raise ValueError(f"{name} is {value!r}; choose from {choices}, or pass a JAX function.")
    return known[value]


def level_index(level: int, count: int) -> int:
    """A level's position from 0, given Python's way of indexing."""
    if not hasattr(level, "__index__") or not -count <= level < count:
        raise ValueError(f"There is no level {level!r}; use 0 (cheapest) to {count - 1}, or -1.")
    return operator.index(level) % count
