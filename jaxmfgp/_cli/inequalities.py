"""Read linear limits that are written as text, such as `0.2 <= a + 2 * b <= 1`."""

import re
from collections.abc import Sequence

import numpy as np
from scipy.optimize import LinearConstraint

from jaxmfgp._data.checks import positions
from jaxmfgp._data.names import listed

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_RELATIONS = {"<": (-np.inf, 0), ">": (0, np.inf), "=": (0, 0)}  # the ends of left - right


def linear_limits(texts: Sequence[str], names: Sequence[str]) -> list[LinearConstraint]:
    """One for each relation. `<` means the same as `<=`."""
    limits = []
    for text in texts:
        sides, relations = _sides(text, names)
        for left, right, relation in zip(sides, sides[1:], relations, strict=False):
            *coefficients, constant = left - right
            if not any(coefficients):
                raise ValueError(f"The limit {text!r} compares two numbers; name an input in it.")
            limits.append(
                LinearConstraint(coefficients, *np.subtract(_RELATIONS[relation], constant))
            )
    return limits


def _sides(text: str, names: Sequence[str]) -> tuple[list[np.ndarray], list[str]]:
    """Each side's coefficients followed by its constant, and the relations between the sides.

    Names may hold spaces and signs, so the longest one that fits is taken.
    """
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    name = rf"(?i:{known})(?![\w.])"
    term = re.compile(
        rf"\s*(?P<sign>[+-]?)\s*(?:(?:(?P<factor>{_NUMBER})\s*(?:\*|\s)\s*)?(?P<name>{name})"
        rf"|(?P<constant>{_NUMBER}))\s*(?P<relation>[<>=]=?)?"
    )
    sides, relations, at, is_first = [np.zeros(len(names) + 1)], [], 0, True
    while (match := term.match(text, at)) and (is_first or match["sign"]):
        column = positions([match["name"]], names, "--allowed")[0] if match["name"] else -1
        sides[-1][column] += float(match["sign"] + (match["factor"] or match["constant"] or "1"))
        if is_first := bool(match["relation"]):
            sides.append(np.zeros(len(names) + 1))
            relations.append(match["relation"][0])
        at = match.end()
    if (rest := text[at:].strip()) or is_first or not relations:
        where = f" from {rest!r} on" * bool(rest and at)
        raise ValueError(
            f"Cannot read the limit {text!r}{where}; write sums of numbers and multiples of "
            f"{listed(names)}, joined by <=, >= or =, as in '2 * {names[0]} <= 1'."
        )
    return sides, relations
