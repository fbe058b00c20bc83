"""A level's checked data: as observed, as modelled, and as the padded rows that programs take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from jaxmfgp._data.functions import as_given, evaluate, slopes_of
from jaxmfgp._data.gradients import Gradients
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.inputs.logarithmic import LogarithmicInput
from jaxmfgp._data.inputs.periodic import Circles
from jaxmfgp._data.level import Level, Priors
from jaxmfgp._data.options import STRUCTURE_OPTIONS, LevelOptions
from jaxmfgp._math.bases import BASES, zero
from jaxmfgp._math.derivatives import Derivatives
from jaxmfgp._math.linalg import Solve
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Array, Basis, Moments, Vector
from jaxmfgp._runtime.padding import bucket, padded

_TREE_ROWS = 200_000
_FEWEST_ROWS = 6  # of a subset, however many derivatives each has


@jax.tree_util.register_static
@dataclass(frozen=True)
class Bases:
    """The bases of a level's trend and of its rho. They are static: each choice compiles once."""

    trend: Basis
    scaling: Basis


class Design(NamedTuple):
    """A basis at some rows, and a matrix that makes its columns orthogonal and of unit size."""

    values: Float[Array, "n p"]
    whitener: Float[Array, "p p"]

    @property
    def white(self) -> Float[Array, "n p"]:
        return self.values @ self.whitener


def rho_by_parent(basis: Float[Array, "n q"], coefs: Array, count: int) -> tuple[Array, ...]:
    """Rho at each row, for each of `count` parents, whose q coefficients follow each other.

    `coefs` may have a leading axis of draws, which each result then has too.
    """
    q = basis.shape[1]
    return tuple(coefs[..., k * q : (k + 1) * q] @ basis.T for k in range(count))


class Replicates(NamedTuple):
    """For rows that stand for the mean of several observations at one input."""

    counts: Vector  # 1 for padding
    scatter: Vector  # the sum of squares about each mean


class Rows(NamedTuple):
    """A level's rows, padded to a standard size so that similar levels share their programs.

    Padding has mask 0, and zeros in everything but `x`. `below` holds the posterior of each parent
    level at `x`, and `earlier` the rows' neighbours in Vecchia's likelihood.

    With `derivatives`, all but `x` has further entries for those, after the n of the values. One
    that was not observed counts as padding.
    """

    x: Float[Array, "n d"]
    z: Vector
    mask: Vector
    known_noise: Vector
    trend: Design
    scaling: Design
    below: tuple[Moments, ...] = ()
    replicates: Replicates | None = None
    earlier: "Rows | None" = None
    derivatives: Derivatives | None = None
    solve: Solve | None = None  # set within a program, to replace the solving of their covariance


@dataclass(frozen=True, eq=False)
class LevelData:
    """The rows that are modelled. `preparing.py` derives them from the observed ones.

    Attributes:
        noise: None where it is estimated.
        options: the user's, checked, with functions in the place of their names. None leaves a
            choice to the preset.
        inputs: those of the whole model, with their ranges over all levels.
        parents: the levels that it is built on: none, the one below, or all unordered sources.
        lacking: the inputs that only higher levels have. They are 0 here.
        gradients: None if no derivative was observed.
        merges_replicates: whether observations at one input are modelled by their mean and scatter.
        padding: its rows are padded to a multiple of this, or more.
        source: the level as it was observed, if that differs.
        transform: that its outputs have been through.
        outliers: the rows of the source that are left out.
    """

    index: int
    x: np.ndarray
    z: np.ndarray
    noise: np.ndarray | None
    options: LevelOptions
    inputs: Inputs
    parents: tuple[int, ...] = ()
    lacking: tuple[int, ...] = ()
    gradients: Gradients | None = None
    merges_replicates: bool = False
    padding: int = 16
    source: "LevelData | None" = None
    transform: OutputTransform | None = None
    log_jacobian: float = 0.0
    outliers: tuple[int, ...] = ()
    replicates: Replicates | None = None

    @cached_property
    def corner(self) -> np.ndarray:
        """The lower end of each input's range."""
        return np.array([own.lower for own in self.inputs])

    @cached_property
    def span(self) -> np.ndarray:
        return np.array([own.span for own in self.inputs])

    @property
    def categories(self) -> dict[int, int]:
        """How many each of its categorical inputs has, by position."""
        return {i: len(own) for i, own in self.inputs.categories.items() if i not in self.lacking}

    @property
    def logarithmic(self) -> list[int]:
        return self.inputs.positions_of(LogarithmicInput)

    @property
    def bases(self) -> Bases:
        return Bases(self.options.trend, self.options.scaling if self.parents else zero)

    @property
    def priors(self) -> Priors:
        """The user's, in the user's units."""
        return self.options.priors

    @property
    def observed(self) -> "LevelData":
        return self if self.source is None else self.source

    def take(self, rows: np.ndarray) -> "LevelData":
        """The level with only these rows, as if they had been observed as they are modelled."""
        noise = self.noise[rows] if self.noise is not None and self.noise.ndim else self.noise
        replicates = self.replicates and Replicates(*(part[rows] for part in self.replicates))
        part = replace(self, x=self.x[rows], z=self.z[rows], noise=noise, replicates=replicates)
        gradients = self.gradients and self.gradients.take(rows)
        return replace(part, gradients=gradients, source=None, outliers=())

    @property
    def has_replicates(self) -> bool:
        return self.replicates is not None and bool(self.replicates.counts.max() > 1)

    @property
    def good_rows(self) -> np.ndarray:
        return np.delete(np.arange(len(self.observed)), self.outliers)

    @property
    def good_outputs(self) -> np.ndarray:
        """Those of the `good_rows`, in the user's units."""
        return self.observed.z[self.good_rows]

    @cached_property
    def sites(self) -> np.ndarray:
        """For each of the `good_rows`, the row here that stands for it."""
        if self.replicates is None:
            return np.arange(len(self))
        return np.unique(self.observed.repeats[self.good_rows], return_inverse=True)[1]

    def as_points(self, x: np.ndarray) -> np.ndarray:
        """Coded points in a form in which they are equal if this level takes them for one input."""
        return (
            Circles.of(self.inputs).wrapped(x * self.uses) + 0.0
        )  # adding 0 makes the two zeros one

    @cached_property
    def points(self) -> np.ndarray:
        return self.as_points(self.x)

    @cached_property
    def repeats(self) -> np.ndarray:
        """For each row, the first one at the same input."""
        return first_equal_rows(self.points)

    @cached_property
    def copies(self) -> np.ndarray:
        """For each row, the first one that is the same in every way."""
        rows, ordered = np.arange(len(self)), np.sort(self.z)
        tied = np.flatnonzero(np.isin(self.z, ordered[1:][np.diff(ordered) == 0]))
        table = np.c_[self.points[tied], self.z[tied], self.known_noise[tied]]
        rows[tied] = tied[first_equal_rows(table)]
        return rows

    @cached_property
    def has_copied_rows(self) -> bool:
        """Whether rows were copied. Rounded replicates also tie, but only now and then."""
        counts = np.bincount(self.copies)
        if not (copied := len(self) - np.count_nonzero(counts)):
            return False
        repeated = len(self) - len(np.unique(self.repeats))
        return bool(copied >= 0.9 * repeated or np.count_nonzero(counts == 1) == 0)

    @property
    def gains_by_merging(self) -> bool:
        """Whether its replicates should be merged. With a known noise, only copies need that."""
        return self.noise is None or (bool(self.noise.any()) and self.has_copied_rows)

    @cached_property
    def size(self) -> int:
        """Its observations with no row left out, which decide how it is estimated and solved."""
        observed = self.observed
        is_merged = self.replicates is not None
        return len(np.unique(observed.repeats)) if is_merged else observed.n_observations

    @cached_property
    def n_observations(self) -> int:
        """The count of its values and its derivatives."""
        return len(self) + (0 if self.gradients is None else int(self.gradients.is_observed.sum()))

    @cached_property
    def row_of_each(self) -> np.ndarray:
        """The row of each observation: of the values, and then of any derivatives, by input."""
        rows = np.arange(len(self))
        return np.r_[rows, self.gradients.is_observed.T.nonzero()[1]] if self.gradients else rows

    def __len__(self) -> int:
        return len(self.z)

    @cached_property
    def known_noise(self) -> np.ndarray:
        return np.broadcast_to(0.0 if self.noise is None else self.noise, len(self))

    @property
    def typical_known_noise(self) -> float:
        """The known noise variance that a new observation is given, in the user's units."""
        noise = self.observed.noise
        if noise is None or not noise.ndim:
            return float(noise or 0.0)
        return float(np.delete(noise, self.outliers).mean())

    @cached_property
    def trend(self) -> Design:
        return self._design(self.bases.trend)

    @cached_property
    def scaling(self) -> Design:
        return self._design(self.bases.scaling)

    def _design(self, basis: Basis) -> Design:
        """The library's bases give weight only to inputs that lie on a line."""
        is_blind = basis in BASES.values() and not self.is_on_a_line.all()
        return _whitened(evaluate(basis, self.x * self.is_on_a_line if is_blind else self.x))

    @property
    def n_coefficients(self) -> int:
        designs = self.trend, self.scaling
        if not self.is_on_a_line.all():
            return sum(int(design.values.any(0).sum()) for design in designs)
        return sum(len(design.whitener) for design in designs)

    @property
    def fewest_rows(self) -> int:
        return max(self.n_coefficients + 1, 2)

    @property
    def uses(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.span)), self.lacking)

    @property
    def is_on_a_line(self) -> np.ndarray:
        """Which inputs the level has, and run from one end to another."""
        return self.uses & [own.is_on_a_line for own in self.inputs]

    @cached_property
    def varies(self) -> np.ndarray:
        """Which inputs take more than one value at this level, or have a derivative observed."""
        has_slope = self.gradients is not None and self.gradients.is_observed.any(0)
        return (np.ptp(self.x, axis=0) > 0) | has_slope

    @property
    def coarse_inputs(self) -> dict[int, int]:
        """How many values each input has that takes only a few over all levels, by position."""
        counts = {
            i: len(own.few_values) for i, own in enumerate(self.inputs) if self.is_on_a_line[i]
        }
        return {i: count for i, count in counts.items() if count > 1}

    def extrapolation(self, x: np.ndarray) -> np.ndarray:
        """How far each point lies outside the rows' range, as `Prediction.extrapolation` has it.

        An input that is constant here is measured against its range over all levels.
        """
        lower, upper = self._range
        ranges = np.where(upper > lower, upper - lower, self.span)
        beyond = np.zeros(len(x))
        for i in np.flatnonzero(self.is_on_a_line):  # one at a time, to save memory
            own = np.maximum(lower[i] - x[:, i], x[:, i] - upper[i]) / ranges[i]
            beyond = np.maximum(beyond, own)
        return beyond

    @cached_property
    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        return self.observed.x.min(0), self.observed.x.max(0)

    def shares_inputs(self, other: "LevelData") -> bool:
        return not set(map(bytes, other.as_points(self.x))).isdisjoint(map(bytes, other.points))

    def least_squares_trend(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.trend.whitener @ (self.trend.white.T @ values) / len(self))

    def detrended(self, values: np.ndarray) -> np.ndarray:
        white = np.asarray(self.trend.white)
        return values - white @ (white.T @ values) / len(self)

    @cached_property
    def spread(self) -> float:
        """The outputs' scale: the unit of every bound, start and prior."""
        size = np.abs(self.z).max()
        spread = max(self.z.std(), np.sqrt(np.mean(self.detrended(self.z) ** 2)))
        return float(spread if spread > 1e-14 * size else size or 1.0)

    def rows(
        self, below: Sequence[Moments] = (), take: np.ndarray | None = None, size: int | None = None
    ) -> Rows:
        """The rows `take`, by default all, padded to their bucket or to `size`."""
        take = np.arange(len(self)) if take is None else take
        size, slots = size or bucket(len(take), self.padding), self.slots(take, size)
        replicates = None
        if self.replicates is not None:
            counts, scatter = (np.asarray(part)[take] for part in self.replicates)
            replicates = Replicates(1 + padded(counts - 1, size), padded(scatter, size))
        z, known_noise, trend, scaling = (_in_slots(part, slots) for part in self._observations)
        return Rows(
            padded(self.x[take], size, repeat=True),
            z,
            1.0 * (slots >= 0),
            known_noise,
            self.trend._replace(values=trend),
            self.scaling._replace(values=scaling),
            tuple(Moments(_in_slots(m, slots), _in_slots(c, slots, c.ndim)) for m, c in below),
            replicates,
            derivatives=self.gradients and self.gradients.derivatives(self.x, take),
        )

    def slots(self, take: np.ndarray | None = None, size: int | None = None) -> np.ndarray:
        """For each entry of `rows`, the number of its observation, or -1 for padding."""
        take = np.arange(len(self)) if take is None else take
        size = size or bucket(len(take), self.padding)
        of_values = np.r_[take, np.full(size - len(take), -1)]
        return np.r_[of_values, self.gradients.slots(take)] if self.gradients else of_values

    @cached_property
    def _observations(self) -> Sequence[Array]:
        """Each one's value, known noise, trend basis and basis of rho."""
        of_values = self.z, self.known_noise, self.trend.values, self.scaling.values
        if (gradients := self.gradients) is None:
            return of_values
        # Rho is constant here, so it scales a derivative of the level below as it does a value.
        scaling = np.repeat(self.scaling.values[:, None], len(self.span), axis=1)
        trend = slopes_of(self.bases.trend, self.x)
        of_slopes = map(gradients.flat, (gradients.values, gradients.known_noise, trend, scaling))
        return [np.concatenate(pair) for pair in zip(of_values, of_slopes, strict=True)]

    def subset(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Rows with about `size` observations in all, which show both long and short length scales.

        They are scattered ones, and a few clusters.
        """
        if self.gradients is not None:
            size = max(size * len(self) // self.n_observations, _FEWEST_ROWS)
        if size >= len(self):
            return np.arange(len(self))
        pool, tree = self._neighbours
        scattered = rng.choice(len(self), size, replace=False)
        clusters = tree.query(self.x[scattered[:3]] / self.span, k=max(size // 8, 2))[1]
        candidates = np.concatenate([pool[clusters.ravel()], scattered])
        return candidates[np.sort(np.unique(candidates, return_index=True)[1])[:size]]

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, KDTree]:
        pool = np.random.default_rng(0).permutation(len(self))[:_TREE_ROWS]
        return pool, KDTree(self.x[pool] / self.span)


def first_equal_rows(table: np.ndarray) -> np.ndarray:
    """For each row, the position of the first one that equals it."""
    _, first, groups = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return first[groups.ravel()]


def _in_slots(values: Array, slots: np.ndarray, axes: int = 1) -> np.ndarray:
    """The entries for these slots along the first `axes` axes, with zeros for padding."""
    result = np.asarray(values)[np.ix_(*[slots] * axes)]
    for axis in range(axes):
        result.swapaxes(0, axis)[slots < 0] = 0.0
    return result


def _whitened(values: np.ndarray) -> Design:
    """Columns that earlier ones already span get no weight."""
    n, p = values.shape
    sizes = np.abs(values).max(axis=0, initial=0.0)
    kept, whitener = np.flatnonzero(sizes), np.zeros((p, p))
    while len(kept):
        triangle = np.linalg.qr(values[:, kept] / sizes[kept], mode="r") / np.sqrt(n)
        redundant = np.append(np.abs(triangle.diagonal()) < 1e-12, True).argmax()
        if redundant == len(kept):
            inverse = solve_triangular(triangle, np.diag(np.sign(triangle.diagonal())))
            whitener[np.ix_(kept, kept)] = inverse / sizes[kept, None]
            break
        kept = np.delete(kept, redundant)
    return Design(values, whitener)


def as_level(level: LevelData) -> Level:
    """The `Level` that gives this data, in views that cannot change the data."""
    level = level.observed
    x, z = (np.broadcast_to(array, array.shape) for array in (level.x, level.z))
    noise = "estimate" if level.noise is None else level.noise.copy()[()]
    functions = {"kernel": level.options.kernel, **vars(level.bases)}
    options: dict[str, Any] = {role: as_given(function) for role, function in functions.items()}
    options |= {name: getattr(level.options, name) for name in STRUCTURE_OPTIONS}
    if level.gradients is not None:
        tables = zip(("gradients", "gradient_noise"), level.gradients, strict=True)
        options |= {name: table[..., level.uses] for name, table in tables if table is not None}
    return Level(x, z, noise=noise, priors=level.priors, **options)
