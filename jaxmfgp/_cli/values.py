"""Read the value of one flag from its text. Each function is a `type=` for argparse."""

import argparse
from typing import Any

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def noise(text: str) -> str | float:
    return text if text == "estimate" else _converted(float, text, "'estimate' or a variance")


def bounds(text: str) -> tuple[Any, ...]:
    name, _, ends = text.rpartition("=")
    if name and ":" not in ends:
        return name, ends.split(",")
    lower, _, upper = ends.partition(":")
    return name, tuple(_converted(float, side, "LOW:HIGH, such as 0:1") for side in (lower, upper))


def named(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; start it with NAME=")
    return name, value


def power(text: str) -> tuple[str, float]:
    name, exponent = named(text)
    return name, _converted(float, exponent, "a number, as in mesh_size=-3")


def objective(text: str) -> tuple[str, str]:
    name, direction = named(text)
    if direction not in ("minimize", "maximize"):
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}; end it with =minimize or =maximize"
        )
    return name, direction


def limits(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, pair = named(text)
    ends = pair.split(":") if pair.count(":") == 1 else [f"{name}={pair}"]
    return name, tuple(
        _converted(float, end, "LOW:HIGH, or :HIGH") if end else None for end in ends
    )


def sizes(text: str) -> tuple[int, ...]:
    return tuple(_converted(int, part, "LOW/HIGH, such as 100/10") for part in text.split("/"))


def table(text: str) -> int | str:
    if text != "all" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number from 1 nor 'all'")
    return text if text == "all" else int(text)


def delimiter(text: str) -> str:
    character = _DELIMITERS.get(text, text)
    _converted(ord, character, "one character, 'tab' or 'space'")
    return character


def _converted(convert: Any, text: str, expected: str) -> Any:
    try:
        return convert(text)
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; expected {expected}") from None
