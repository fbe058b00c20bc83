"""The inputs that a search may try: a box, less what the user's limits rule out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from jaxmfgp._checks.arrays import box
from jaxmfgp._checks.labels import per_input, shares_names
from jaxmfgp._data import categories
from jaxmfgp._data.names import Names
from jaxmfgp._regions.limits import Limits
from jaxmfgp._regions.polytope import Polytope

# In search of allowed points, so many are tried at a time, and at most so many in all.
_BATCH, _MOST_TRIED = 2**12, 2**18


@dataclass(frozen=True, eq=False)
class Region:
    """A box, in which some inputs take only certain values.

    Attributes:
        polytope: what the linear limits leave of the box; None if the region is not searched, or
            has no such limits.
    """

    lower: np.ndarray
    upper: np.ndarray
    codes: Mapping[int, np.ndarray]  # those allowed, for each categorical input
    integers: list[int]
    limits: Limits | None = None
    polytope: Polytope | None = None

    @classmethod
    def checked(cls, bounds: Any, names: Names, width: int, integers: list[int]) -> "Region":
        """A categorical input has its allowed labels in the place of a pair; by default, all."""
        codes = {}
        if names.categories:
            bounds = _entries(bounds, names, width)
        for i, labels in names.categories.items():
            wanted = labels if bounds[i] is None else np.ravel(np.array(bounds[i], object)).tolist()
            place = f"bounds of input {i}"
            codes[i] = np.unique(categories.codes(wanted or [None], labels, place))
            bounds[i] = codes[i][[0, -1]]
        lower, upper = box(bounds, width, names.inputs)
        lower[integers], upper[integers] = np.ceil(lower[integers]), np.floor(upper[integers])
        if (lower > upper).any():
            raise ValueError(
                f"The bounds of {names.of_input(int((lower > upper).argmax()))} hold no integer; "
                "widen them."
            )
        return cls(lower, upper, codes, integers)

    @classmethod
    def spanned(cls, x: np.ndarray, names: Names, integers: list[int]) -> "Region":
        codes = {i: np.unique(x[:, i]) for i in names.categories}
        return cls(x.min(0), x.max(0), codes, integers)

    def holding(self, columns: list[int], point: np.ndarray) -> "Region":
        """The box with these inputs fixed at their values in `point`, even outside its bounds."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = point[columns]
        codes = {i: point[[i]] if i in columns else own for i, own in self.codes.items()}
        return Region(lower, upper, codes, [i for i in self.integers if i not in columns])

    def within(self, limits: Limits | None, *, is_searched: bool = True) -> "Region":
        """The part that these limits allow."""
        if limits is None or not len(limits.matrix) or not is_searched:
            return replace(self, limits=limits)
        return replace(self, limits=limits, polytope=Polytope.of(self.lower, self.upper, limits))

    @property
    def is_plain_box(self) -> bool:
        return not (self.codes or self.integers or self.limits)

    def allows(self, x: np.ndarray) -> np.ndarray:
        """Whether each of these points meets the limits."""
        return np.ones(len(x), bool) if self.limits is None else self.limits.allow(x)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """n allowed points, spread evenly. If few are found, they are repeated."""
        if self.limits is None:
            return self._in_box(n, rng)
        found, size = np.zeros((0, len(self.lower))), max(n, _BATCH)
        for tried in range(0, max(_MOST_TRIED, 4 * size), size):
            x = self._in_box(size, rng)
            if self.polytope is not None and tried:  # the box itself gave too few
                x = self._with_values_of(self.polytope, x[: max(n, 256)], rng)
            found = np.vstack([found, x[self.allows(x)]])
            if len(found) >= n:
                break
        if not len(found):
            raise ValueError(
                "No allowed point was found within the bounds. Check the limits, narrow the bounds "
                "to the allowed region, or pass candidates. An equation must be a linear limit, "
                "since random points never meet it."
            )
        return np.resize(found, (n, len(self.lower)))

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """Points moved into the box and the polytope. They may still break another limit."""
        x = np.clip(x, self.lower, self.upper)
        if self.polytope is not None:
            x = self.polytope.nearest(x)
        x[:, self.integers] = x[:, self.integers].round()
        for i, codes in self.codes.items():
            x[:, i] = codes[np.abs(x[:, i, None] - codes).argmin(1)]
        return x if self.limits is None else self._tidied(x, self.limits)

    def around(self, point: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """Neighbours of a point, or of n, at all distances.

        About half of them also change a discrete input.
        """
        steps = rng.normal(size=(n, len(self.lower))) * np.geomspace(1e-3, 0.1, n)[:, None]
        x = point + steps * (self.upper - self.lower)
        discrete = [*self.codes, *self.integers]
        if discrete:
            x[:, self.integers] += 0.4 * rng.normal(size=(n, len(self.integers)))
            changes = rng.random((n, len(discrete))) < 0.6 / len(discrete)
            x[:, discrete] = np.where(changes, self._in_box(n, rng)[:, discrete], x[:, discrete])
        return self.nearest(x)

    def _in_box(self, n: int, rng: np.random.Generator) -> np.ndarray:
        unit = qmc.Sobol(len(self.lower), rng=rng).random(n)
        x = self.lower + unit * (self.upper - self.lower)
        x[:, self.integers] = np.floor(x + unit)[:, self.integers]
        for i, codes in self.codes.items():
            x[:, i] = codes[(unit[:, i] * len(codes)).astype(int)]
        return x

    def _with_values_of(
        self, polytope: Polytope, x: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Points of the polytope, with the categories of `x`, which no linear limit concerns."""
        inside = polytope.sample(len(x), rng)
        inside[:, [*self.codes]] = x[:, [*self.codes]]
        return self.nearest(inside)

    def _tidied(self, x: np.ndarray, limits: Limits) -> np.ndarray:
        """Rounding an integer upsets an equation, so the continuous inputs make up for it.

        What is then within rounding of a bound is put on it, so that an absent share is exactly 0.
        """
        span, is_equation = self.upper - self.lower, limits.lower == limits.upper
        if self.integers and is_equation.any():
            scales, matrix = span.copy(), limits.matrix[is_equation]
            scales[self.integers] = 0.0
            misses = limits.lower[is_equation] - x @ matrix.T
            x = x + misses @ np.linalg.pinv(matrix * scales).T * scales
        x = np.where(x < self.lower + 1e-14 * span, self.lower, x)
        return np.where(x > self.upper - 1e-14 * span, self.upper, x)


def _entries(bounds: Any, names: Names, width: int) -> list[Any]:
    labels = [*map(names.of_input, range(width))]
    if bounds is None or isinstance(bounds, Mapping):
        left_out = (
            labels[i] for i in names.categories if not shares_names([labels[i]], bounds or ())
        )
        bounds = {**(bounds or {}), **dict.fromkeys(left_out)}
        if unknown := [str(key) for key in bounds if not shares_names([str(key)], labels)]:
            raise ValueError(f"bounds has {unknown[0]!r}, which is no input; use {labels}.")
    entries = per_input("bounds", bounds, labels)
    entries = list(np.asarray(entries) if hasattr(entries, "iloc") else entries)
    if len(entries) != width:
        raise ValueError(
            f"bounds has {len(entries)} entries; pass {width}, with a list of labels, or None, "
            "for each categorical input."
        )
    return entries
