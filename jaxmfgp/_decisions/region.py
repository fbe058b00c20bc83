"""The inputs that a search may try, and designs that fill them: a box, less what is ruled out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from jaxmfgp._data.checks import box, per_input, shares_names
from jaxmfgp._data.inputs.categorical import CategoricalInput
from jaxmfgp._data.inputs.input import Input
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.inputs.listed import ListedInput, is_listed
from jaxmfgp._decisions.limits import Limits, Polytope

# In search of allowed points, so many are tried at a time, and at most so many in all.
_BATCH, _MOST_TRIED = 2**12, 2**18

_TRIED_SLICES = 256
_PARTNERS = 16  # with which a crowded point tries a swap
_MOST_DISTANCES = 4e7  # that the swaps may compute, which holds a large design to about a second
_POOL_PER_POINT, _SMALLEST_POOL, _LARGEST_POOL = 32, 2**12, 2**15


@dataclass(frozen=True, eq=False)
class Region:
    """The inputs within their bounds, less what the limits rule out.

    Attributes:
        polytope: what the linear limits leave of the box; None if the region is not searched, or
            has no such limits.
    """

    inputs: Inputs
    limits: Limits | None = None
    polytope: Polytope | None = None

    @classmethod
    def checked(cls, bounds: Any, inputs: Inputs) -> "Region":
        """In the place of a pair, an input may have its allowed labels, or its listed values."""
        discrete: dict[int, Input] = {}
        is_named = isinstance(bounds, Mapping)
        given = bounds.values() if is_named else bounds if isinstance(bounds, list | tuple) else ()
        has_lists = any(is_listed(entry, is_named=is_named) for entry in given)
        if has_lists or any(own.default_bounds for own in inputs):
            bounds = _entries(bounds, inputs)
            for i, own in enumerate(inputs):
                if isinstance(own, CategoricalInput):
                    discrete[i] = own.among(bounds[i], f"bounds of input {i}")
                elif is_listed(bounds[i], is_named=is_named):
                    discrete[i] = ListedInput.of(own, bounds[i])
                if i in discrete:
                    bounds[i] = discrete[i].lower, discrete[i].upper
                elif bounds[i] is None:
                    bounds[i] = own.default_bounds
        lower, upper = box(bounds, len(inputs), inputs.given_names)
        bounded = {i: own.between(lower[i], upper[i]) for i, own in enumerate(inputs)}
        return cls(inputs.changed(bounded | discrete))

    @classmethod
    def spanned(cls, x: np.ndarray, inputs: Inputs) -> "Region":
        return cls(inputs.changed({i: own.covering(x[:, i]) for i, own in enumerate(inputs)}))

    def holding(self, columns: list[int], point: np.ndarray) -> "Region":
        """The box with these inputs fixed at their values in `point`, even outside its bounds."""
        held = {i: replace(self.inputs[i], is_whole=False).covering(point[[i]]) for i in columns}
        return Region(self.inputs.changed(held))

    def within(self, limits: Limits | None, *, is_searched: bool = True) -> "Region":
        """The part that these limits allow."""
        if limits is None or not len(limits.matrix) or not is_searched:
            return replace(self, limits=limits)
        return replace(self, limits=limits, polytope=Polytope.of(self.lower, self.upper, limits))

    @cached_property
    def lower(self) -> np.ndarray:
        return np.array([own.lower for own in self.inputs])

    @cached_property
    def upper(self) -> np.ndarray:
        return np.array([own.upper for own in self.inputs])

    @property
    def is_plain_box(self) -> bool:
        are_real = all(type(own) is Input and not own.is_whole for own in self.inputs)
        return are_real and self.limits is None

    def distances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """In the unit box, where two categories are 1 apart."""
        return cdist(self.inputs.unit_places(a), self.inputs.unit_places(b))

    def depth(self, x: np.ndarray) -> np.ndarray:
        """Each point's distance from the nearest face of the unit box, along continuous inputs."""
        depth = np.ones(len(x))
        for own, values in zip(self.inputs, x.T, strict=True):
            if own.is_on_a_line and own.extent and not own.step:
                ends = own.places(np.array([own.lower, own.upper]))
                depth = np.minimum(depth, np.abs(own.places(values) - ends.T).min(1) / own.extent)
        return depth

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Whether each of these points lies within the box, and has allowed categories."""
        return np.all([own.holds(x[:, i]) for i, own in enumerate(self.inputs)], axis=0)

    def allows(self, x: np.ndarray) -> np.ndarray:
        """Whether each of these points meets the limits."""
        sizes = np.maximum(-self.lower, self.upper)
        return np.ones(len(x), bool) if self.limits is None else self.limits.allow(x, sizes)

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
        x = self.inputs.by_column(lambda own, values: own.clipped(values), x)
        if self.polytope is not None:
            x = self.polytope.nearest(x)
        x = self.inputs.by_column(lambda own, values: own.rounded(values), x)
        return x if self.limits is None else self._tidied(x, self.limits)

    def around(
        self, point: np.ndarray, n: int, rng: np.random.Generator, *, farthest: float = 0.1
    ) -> np.ndarray:
        """Neighbours of a point, or of n, at distances of up to about this share of each range.

        About half of them also change a discrete input.
        """
        distances = np.geomspace(farthest / 100, farthest, n)
        steps = rng.normal(size=(n, len(self.lower))) * distances[:, None]
        x = self.inputs.by_column(lambda own, *columns: own.moved(*columns), point, steps)
        stepped = self.inputs.stepped
        if discrete := [*self.inputs.categories, *stepped]:
            sizes = [self.inputs[i].step for i in stepped]
            x[:, stepped] += 0.4 * rng.normal(size=(n, len(stepped))) * sizes
            changes = rng.random((n, len(discrete))) < 0.6 / len(discrete)
            x[:, discrete] = np.where(changes, self._in_box(n, rng)[:, discrete], x[:, discrete])
        return self.nearest(x)

    def _in_box(self, n: int, rng: np.random.Generator) -> np.ndarray:
        unit = qmc.Sobol(len(self.inputs), rng=rng).random(n)
        return self.inputs.by_column(lambda own, shares: own.from_unit(shares), unit)

    def _with_values_of(
        self, polytope: Polytope, x: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Points of the polytope, with the categories of `x`, which no linear limit concerns."""
        inside = polytope.sample(len(x), rng)
        labelled = [*self.inputs.categories]
        inside[:, labelled] = x[:, labelled]
        return self.nearest(inside)

    def _tidied(self, x: np.ndarray, limits: Limits) -> np.ndarray:
        """Rounding an integer upsets an equation, so the continuous inputs make up for it.

        What is then within rounding of a bound or 0 is put there, as an absent share should be.
        """
        span, is_equation = self.upper - self.lower, limits.is_equation
        if self.inputs.stepped and is_equation.any():
            scales, matrix = span.copy(), limits.matrix[is_equation]
            scales[self.inputs.stepped] = 0.0
            misses = limits.lower[is_equation] - x @ matrix.T
            x = x + misses @ np.linalg.pinv(matrix * scales).T * scales
        x = np.where(np.abs(x) < 1e-14 * span, 0.0, x)
        x = np.where(x < self.lower + 1e-14 * span, self.lower, x)
        return np.where(x > self.upper - 1e-14 * span, self.upper, x)


def _entries(bounds: Any, inputs: Inputs) -> list[Any]:
    """One for each input, with None for one that needs no bounds and was left out."""
    labels, width = [*inputs.names], len(inputs)
    if bounds is None or isinstance(bounds, Mapping):
        given = bounds or {}
        optional = (own.name for own in inputs if own.default_bounds)
        left_out = (name for name in optional if not shares_names([name], given))
        bounds = {**given, **dict.fromkeys(left_out)}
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


def further_points(x: np.ndarray, n: int, region: Region, rng: np.random.Generator) -> np.ndarray:
    """n new points (n, d) that keep away from each other, and from the design `x`."""
    span = region.upper - region.lower
    unit = np.where(span > 0, span, np.inf)
    old = (x - region.lower) / unit
    if region.limits is None:
        new = _in_free_slices(old, n, span > 0, rng)
        return region.lower + _spread_by_swaps(old, new, span > 0, rng) * span
    size = max(np.clip(_POOL_PER_POINT * n, _SMALLEST_POOL, _LARGEST_POOL), 2 * n)
    pool = np.unique(region.sample(1 << int(size - 1).bit_length(), rng), axis=0)
    if len(pool) < n:
        raise ValueError(
            f"Only {len(pool)} allowed point(s) were found, and {n} are wanted; narrow the bounds "
            "to the allowed region, or ask for fewer points."
        )
    pool = rng.permutation(pool)
    return pool[farthest_first((pool - region.lower) / unit, n, old)]


def farthest_first(pool: np.ndarray, n: int, taken: np.ndarray) -> list[int]:
    """n rows of the pool, each the farthest from the points `taken` and from those before it."""
    distances, chosen = np.full(len(pool), np.inf), []
    for point in taken:
        distances = np.minimum(distances, cdist(pool, point[None])[:, 0])
    for _ in range(n):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, cdist(pool, pool[chosen[-1:]])[:, 0])
        distances[chosen[-1]] = -1.0
    return chosen


def _in_free_slices(
    old: np.ndarray, n: int, varies: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each input is cut into as many slices as there will be points, and empty ones get one each.

    The result is a Latin hypercube unless two old points share a slice. A few new points among many
    old ones have few others to swap with later, so each takes the best of many sets of slices.
    """
    total = len(old) + n
    free = [np.setdiff1d(np.arange(total), np.floor(x * total * (1 - 1e-15))) for x in old.T]
    if 4 * n > len(old):
        return np.column_stack([rng.choice(own, n, False) + rng.random(n) for own in free]) / total
    new, tree = np.zeros((0, len(free))), KDTree(old * varies)
    for _ in range(n):
        slices = np.column_stack([rng.choice(own, _TRIED_SLICES) for own in free])
        pool = (slices + rng.random(slices.shape)) / total * varies
        best = np.minimum(tree.query(pool)[0], cdist(pool, new).min(1, initial=np.inf)).argmax()
        new = np.vstack([new, pool[best]])
        free = [own[own != taken] for own, taken in zip(free, slices[best], strict=True)]
    return new


def _spread_by_swaps(
    old: np.ndarray, new: np.ndarray, varies: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Swap one input's value between two new points, wherever that makes the design less crowded.

    Crowding is the sum over all pairs of a negative power of their distance, as in Morris and
    Mitchell (1995). A swap keeps every input's values, and so the slices.
    """
    points, columns = np.vstack([old, new])[:, varies], np.flatnonzero(varies)
    total, width = points.shape
    rounds = min(20 * new.size, int(_MOST_DISTANCES / (_PARTNERS * total)), 5000)
    for _ in range(rounds if len(new) > 1 and width > 1 else 0):
        rows, column = rng.integers(len(old), total, _PARTNERS), rng.integers(width)
        squares = cdist(points[rows], points, "sqeuclidean")
        squares[np.arange(len(rows)), rows] = np.inf
        worst = _crowding(squares).argmax()
        along = (points[rows, column, None] - points[:, column]) ** 2
        changes = along - along[worst]  # in the worst point's squared distances, for each partner
        changes[:, rows[worst]] = changes[np.arange(len(rows)), rows] = 0.0  # theirs stays
        gains = _crowding(squares[worst]) - _crowding(squares[worst] + changes)
        gains += _crowding(squares) - _crowding(squares - changes)
        if gains.max() > 0:
            pair = rows[[worst, gains.argmax()]]
            points[pair, column] = points[pair[::-1], column]
    new = new.copy()
    new[:, columns] = points[len(old) :]
    return new


def _crowding(squares: np.ndarray) -> np.ndarray:
    """The sum of the distances to the power -8, from their squares."""
    return np.square(np.square(1 / (np.abs(squares) + 1e-12))).sum(-1)
