"""The inputs that a search may try, and designs that fill them: a box, less what is ruled out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from jaxmfgp._data.checks import box, per_input, shares_names
from jaxmfgp._data.names import Names, codes_of
from jaxmfgp._decisions.limits import Limits, Polytope

# In search of allowed points, so many are tried at a time, and at most so many in all.
_BATCH, _MOST_TRIED = 2**12, 2**18

_TRIED_SLICES = 256
_PARTNERS = 16  # with which a crowded point tries a swap
_MOST_DISTANCES = 4e7  # that the swaps may compute, which holds a large design to about a second
_POOL_PER_POINT, _SMALLEST_POOL, _LARGEST_POOL = 32, 2**12, 2**15


@dataclass(frozen=True, eq=False)
class Region:
    """A box, in which some inputs take only certain values.

    Attributes:
        polytope: what the linear limits leave of the box; None if the region is not searched, or
            has no such limits.
        logarithmic: the inputs along which points are spread, and distances are measured, by their
            logarithms.
    """

    lower: np.ndarray
    upper: np.ndarray
    codes: Mapping[int, np.ndarray]  # those allowed, for each categorical input
    integers: list[int]
    limits: Limits | None = None
    polytope: Polytope | None = None
    logarithmic: tuple[int, ...] = ()

    @classmethod
    def checked(cls, bounds: Any, names: Names, width: int, integers: list[int]) -> "Region":
        """A categorical input has its allowed labels in the place of a pair; by default, all."""
        codes = {}
        if names.categories:
            bounds = _entries(bounds, names, width)
        for i, labels in names.categories.items():
            wanted = labels if bounds[i] is None else np.ravel(np.array(bounds[i], object)).tolist()
            place = f"bounds of input {i}"
            codes[i] = np.unique(codes_of(wanted or [None], labels, place))
            bounds[i] = codes[i][[0, -1]]
        lower, upper = box(bounds, width, names.inputs)
        lower[integers], upper[integers] = np.ceil(lower[integers]), np.floor(upper[integers])
        if (lower > upper).any():
            raise ValueError(
                f"The bounds of {names.of_input(int((lower > upper).argmax()))} hold no integer; "
                "widen them."
            )
        return cls(lower, upper, codes, integers, logarithmic=_logarithmic(names, lower))

    @classmethod
    def spanned(cls, x: np.ndarray, names: Names, integers: list[int]) -> "Region":
        codes = {i: np.unique(x[:, i]) for i in names.categories}
        return cls(x.min(0), x.max(0), codes, integers, logarithmic=_logarithmic(names, x.min(0)))

    def holding(self, columns: list[int], point: np.ndarray) -> "Region":
        """The box with these inputs fixed at their values in `point`, even outside its bounds."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = point[columns]
        codes = {i: point[[i]] if i in columns else own for i, own in self.codes.items()}
        integers = [i for i in self.integers if i not in columns]
        logarithmic = tuple(i for i in self.logarithmic if i not in columns)
        return Region(lower, upper, codes, integers, logarithmic=logarithmic)

    def within(self, limits: Limits | None, *, is_searched: bool = True) -> "Region":
        """The part that these limits allow."""
        if limits is None or not len(limits.matrix) or not is_searched:
            return replace(self, limits=limits)
        return replace(self, limits=limits, polytope=Polytope.of(self.lower, self.upper, limits))

    @property
    def is_plain_box(self) -> bool:
        return not (self.codes or self.integers or self.limits or self.logarithmic)

    def with_logs(self, x: np.ndarray) -> np.ndarray:
        """These points with each logarithmic input as its logarithm."""
        x, logs = x.copy(), [*self.logarithmic]
        x[..., logs] = np.log(np.maximum(x[..., logs], 1e-300))
        return x

    @property
    def span(self) -> np.ndarray:
        """The length of each side, on the scale of `with_logs`."""
        return self.with_logs(self.upper) - self.with_logs(self.lower)

    def distances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """In the unit box, where two categories are 1 apart."""
        span = np.where(self.span > 0, self.span, np.inf)
        span[[*self.codes]] = np.inf
        squares = cdist(self.with_logs(a) / span, self.with_logs(b) / span, "sqeuclidean")
        return np.sqrt(squares + sum(a[:, i, None] != b[None, :, i] for i in self.codes))

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Whether each of these points lies within the box, and has allowed categories."""
        has_codes = [np.isin(x[:, i], codes) for i, codes in self.codes.items()]
        return np.all([*((self.lower <= x) & (x <= self.upper)).T, *has_codes], axis=0)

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
        x, logs = self.with_logs(point) + steps * self.span, [*self.logarithmic]
        x[:, logs] = np.exp(x[:, logs])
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
        for i in self.logarithmic:
            is_whole = i in self.integers
            values = self.lower[i] * ((self.upper[i] + is_whole) / self.lower[i]) ** unit[:, i]
            x[:, i] = np.floor(values) if is_whole else values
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

        What is then within rounding of a bound or 0 is put there, as an absent share should be.
        """
        span, is_equation = self.upper - self.lower, limits.lower == limits.upper
        if self.integers and is_equation.any():
            scales, matrix = span.copy(), limits.matrix[is_equation]
            scales[self.integers] = 0.0
            misses = limits.lower[is_equation] - x @ matrix.T
            x = x + misses @ np.linalg.pinv(matrix * scales).T * scales
        x = np.where(np.abs(x) < 1e-14 * span, 0.0, x)
        x = np.where(x < self.lower + 1e-14 * span, self.lower, x)
        return np.where(x > self.upper - 1e-14 * span, self.upper, x)


def _logarithmic(names: Names, lower: np.ndarray) -> tuple[int, ...]:
    return tuple(i for i in names.logarithmic if lower[i] > 0)


def _entries(bounds: Any, names: Names, width: int) -> list[Any]:
    labels = [*map(names.of_input, range(width))]
    if bounds is None or isinstance(bounds, Mapping):
        given = bounds or {}
        left_out = (labels[i] for i in names.categories if not shares_names([labels[i]], given))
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
