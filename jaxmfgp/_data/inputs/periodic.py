"""An input that repeats, such as a heading or the hour of the day.

Its values stay as the user gave them. Kernels and searches see them as points on a circle whose
circumference is the period, so that small distances are still in the input's own units. Any kernel
is valid on those points, and is then exactly periodic.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmfgp._data import scalars
from jaxmfgp._data.checks import chosen_columns
from jaxmfgp._data.inputs.input import Input
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.records import Record


@dataclass(frozen=True, kw_only=True)
class PeriodicInput(Input):
    """Its range is the whole circle, or the arc that runs up from `lower` to `upper`."""

    period: float

    is_on_a_line = False

    def between(self, lower: float, upper: float) -> Input:
        """A full turn ends where it began, so it has one whole number less than its bounds."""
        arc = super().between(lower, upper)
        last = arc.lower + self.period - 1 if self.is_whole else arc.lower + self.period
        return replace(arc, upper=min(arc.upper, last))

    @property
    def default_bounds(self) -> tuple[float, float]:
        start = -self.period / 2 if self.lower < 0 else 0.0
        return start, start + self.period

    @property
    def span(self) -> float:
        return self.extent or 1.0

    def places(self, values: np.ndarray) -> np.ndarray:
        return np.column_stack(_on_circle(values, self.period))

    @property
    def extent(self) -> float:
        """The length of its arc, or the circle's diameter if that is less."""
        return min(self.upper - self.lower, self.period / np.pi)

    def reach(self, value: float) -> tuple[float, float]:
        """A whole circle has no ends."""
        return (-1.0, 1.0) if self.upper - self.lower >= self.period else super().reach(value)

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """A value goes round the circle and, if it misses the arc, on to the nearer end."""
        half_gap = (self.period - (self.upper - self.lower)) / 2
        return self._turned(values, self.lower - half_gap).clip(self.lower, self.upper)

    def holds(self, values: np.ndarray) -> np.ndarray:
        return self._turned(values, self.lower) <= self.upper

    def _turned(self, values: np.ndarray, start: float) -> np.ndarray:
        """The values after the whole turns that bring them into the one which begins at `start`."""
        return values - self.period * np.floor((values - start) / self.period)


def with_periods(inputs: Inputs, periodic: Any) -> Inputs:
    """The inputs, with those that the argument `periodic` names made periodic."""
    if periodic is None:
        return inputs
    if not isinstance(periodic, Mapping):
        raise ValueError("periodic must be a dict of periods, such as {'heading': 360}.")
    changed: dict[int, Input] = {}
    columns = chosen_columns("periodic", [*periodic], inputs.names)
    for i, given in zip(columns, periodic.values(), strict=True):
        name = inputs[i].name
        period = scalars.number(f"The period of {name}", given)
        if period <= 0 or i in changed:
            raise ValueError(f"The period of {name} is {given!r}; give it one positive number.")
        if i in inputs.categories:
            raise ValueError(f"periodic has {name}, which is categorical; name numeric inputs.")
        changed[i] = PeriodicInput(name=name, period=period)
    return inputs.changed(changed)


@dataclass(frozen=True)
class Circles(Record):
    """What a covariance knows of the periodic inputs. NumPy in gives NumPy out.

    Attributes:
        periods: the position and the period of each.
    """

    periods: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(cls, inputs: Inputs) -> "Circles":
        pairs = enumerate(inputs)
        return cls(tuple((i, own.period) for i, own in pairs if isinstance(own, PeriodicInput)))

    def wrapped(self, x: Any) -> Any:
        """Points (n, d) with each periodic input in its first turn, for telling equal ones."""
        for i, period in self.periods:
            is_periodic = (np.arange(x.shape[1]) == i)[None]
            x = x.__array_namespace__().where(is_periodic, x % period, x)
        return x

    def embedded(self, x: Any) -> Any:
        """Points (n, d) as (n, d + k): a circle's first coordinate is in place, its second last."""
        if not self.periods:
            return x
        width, columns = x.shape[1], [x[:, i] for i in range(x.shape[1])]
        for i, period in self.periods:
            columns[i], second = _on_circle(x[:, i], period)
            columns.append(second)
        # A matrix product makes XLA store them. It would otherwise take cosines for each pair.
        return x.__array_namespace__().stack(columns, axis=1) @ np.eye(width + len(self.periods))

    def for_each_coordinate(self, per_input: Any) -> Any:
        """A vector with an entry for each input, as one for each column of `embedded` points."""
        if not self.periods:
            return per_input
        return per_input[np.r_[: len(per_input), [i for i, _ in self.periods]]]


def _on_circle(values: Any, period: float) -> tuple[Any, Any]:
    xp, radius = values.__array_namespace__(), period / (2 * np.pi)
    angles = values % period / radius
    return radius * xp.cos(angles), radius * xp.sin(angles)
