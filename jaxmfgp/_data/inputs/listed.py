"""An input that takes only some numbers, such as stock sizes, or every step of a dial.

A model sees those as it sees any other numbers. Only a search keeps to them.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmfgp._data import checks, scalars
from jaxmfgp._data.inputs.input import Input

MOST_VALUES = 10_000
_ROUNDING = 1e-9  # of a value, or of a step


@dataclass(frozen=True, kw_only=True)
class ListedInput(Input):
    """Its range runs from the first of its values to the last.

    Attributes:
        values: in rising order.
        unlisted: the input over the same range without a list, which says how distances count.
    """

    values: tuple[float, ...]
    unlisted: Input

    @classmethod
    def of(cls, real: Input, entry: Any) -> "ListedInput":
        """From an entry of `bounds` that `is_listed`."""
        values = _values(f"The bounds of {real.name}", entry)
        if real.is_whole and (values % 1).any():
            raise ValueError(f"integer has {real.name}, whose values are not all whole; drop it.")
        lower, upper = float(values[0]), float(values[-1])
        return cls(
            name=real.name,
            lower=lower,
            upper=upper,
            is_whole=not (values % 1).any(),
            values=tuple(values.tolist()),
            unlisted=real.between(lower, upper),
        )

    def covering(self, values: np.ndarray) -> Input:
        return self.unlisted.covering(values)

    def places(self, values: np.ndarray) -> np.ndarray:
        return self.unlisted.places(values)

    @property
    def extent(self) -> float:
        return self.unlisted.extent

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.values))) if self.values[1:] else 1.0

    @property
    def least_gap(self) -> float:
        gaps = np.diff(self.places(np.array(self.values)), axis=0)
        return float(np.abs(gaps).max(1).min(initial=self.extent))

    def from_unit(self, shares: np.ndarray) -> np.ndarray:
        return np.array(self.values)[(shares * len(self.values)).astype(int)]

    def moved(self, values: Any, steps: np.ndarray) -> np.ndarray:
        return self.unlisted.moved(values, steps)

    def reach(self, value: float) -> tuple[float, float]:
        return self.unlisted.reach(value)

    def clipped(self, values: np.ndarray) -> np.ndarray:
        return self.unlisted.clipped(values)

    def rounded(self, values: np.ndarray) -> np.ndarray:
        listed = np.array(self.values)
        return listed[np.searchsorted((listed[1:] + listed[:-1]) / 2, values)]

    def holds(self, values: np.ndarray) -> np.ndarray:
        return np.isclose(values, self.rounded(values), rtol=_ROUNDING, atol=0)


def is_listed(entry: Any, *, is_named: bool) -> bool:
    """Whether an entry of `bounds` gives values or a step, rather than two ends.

    A bare list counts only in a dict of bounds. Elsewhere it may be the lower ends of all inputs.
    """
    if isinstance(entry, Mapping | Set):
        return True
    shape = checks.shape_of(entry)
    return is_named and len(shape) == 1 and shape[0] > 2


def _values(where: str, entry: Any) -> np.ndarray:
    if isinstance(entry, Set):
        entry = {"values": [*entry]}
    if not isinstance(entry, Mapping):
        values = checks.vector(where, entry)
        if (np.diff(values) <= 0).any():
            raise ValueError(
                f"{where} are {values.tolist()}, which do not rise. List its values in order or, "
                "for a step, give a dict of lower, upper and step."
            )
    elif entry.keys() == {"values"}:
        values = np.unique(checks.vector(where, entry["values"]))
    elif entry.keys() == {"lower", "upper", "step"}:
        values = _stepped(where, entry)
    else:
        raise ValueError(
            f"{where} have the keys {[*entry]}; give values, or else lower, upper and step."
        )
    if len(values) > MOST_VALUES:
        raise ValueError(f"{where} have over {MOST_VALUES} values; give their two ends instead.")
    return values


def _stepped(where: str, entry: Mapping[str, Any]) -> np.ndarray:
    lower, upper, step = (
        scalars.number(f"{where}: {key}", entry[key]) for key in ("lower", "upper", "step")
    )
    if step <= 0 or upper < lower:
        raise ValueError(f"{where} need a positive step, and lower below upper; correct them.")
    count = int(min((upper - lower) / step + _ROUNDING, MOST_VALUES)) + 1
    decimals = 9 - int(np.floor(np.log10(step)))  # so that three steps of 0.1 are 0.3
    return np.array([round(lower + k * step, decimals) + 0.0 for k in range(count)])
