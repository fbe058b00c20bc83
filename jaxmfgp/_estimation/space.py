"""The coordinates that are searched: standardised, so bounds and starts suit any units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmfgp._core.types import Array, Moments, Params
from jaxmfgp._data.level_data import LevelData
from jaxmfgp.designs import maximin_lhs


class Coordinates(NamedTuple):
    length_scales: Array  # in ranges of the input; logarithms, except under the paper's preset
    variance: Array  # the logarithm, in variances of the outputs
    noise: Array  # likewise
    scaling: Array  # on the white basis, in ratios of the two levels' spreads


class Units(NamedTuple):
    length_scales: Array
    variance: Array
    noise: Array  # 0 where the noise is known
    scaling: Array  # (q, q)
    trend: Array  # zeros


def decode(vector: Array, units: Sequence[Units], *, paper: bool) -> list[Params]:
    """Each level's parameters, in the user's units."""
    template = [Coordinates(u.length_scales, u.variance, u.noise, u.scaling.sum(0)) for u in units]
    return [
        Params(
            unit.length_scales * (point.length_scales if paper else jnp.exp(point.length_scales)),
            unit.variance * jnp.exp(point.variance),
            unit.noise * jnp.exp(point.noise),
            unit.trend,
            unit.scaling @ point.scaling,
        )
        for unit, point in zip(units, ravel_pytree(template)[1](vector), strict=True)
    ]


class Box(NamedTuple):
    """Bounds, the part of them that starts fill, and a fair step along each coordinate."""

    lower: np.ndarray
    upper: np.ndarray
    start_lower: np.ndarray
    start_upper: np.ndarray
    step: np.ndarray

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        points, free = np.tile(self.lower, (count, 1)), self.lower < self.upper
        if count and free.any():
            region = np.column_stack([self.start_lower, self.start_upper])[free]
            points[:, free] = maximin_lhs(count, region, seed=rng)
        return points


@dataclass(frozen=True)
class Space:
    """One level's coordinates.

    With `closed_form`, what the M-step solves for is pinned: rho, and the variance unless a known
    noise forbids it, in which case `rescaled` is false. Otherwise the noise coordinate is log eta.
    """

    level: LevelData
    lower_level: LevelData | None
    below: Moments | None
    paper: bool = False
    closed_form: bool = False
    plausible_starts: bool = False  # even within the paper's bounds, which are mostly plateau

    @property
    def rescaled(self) -> bool:
        return self.closed_form and not self.level.known_noise.any()

    @property
    def ratio(self) -> float:
        """The unit of rho."""
        return 1.0 if self.lower_level is None else self.level.spread / self.lower_level.spread

    @cached_property
    def units(self) -> Units:
        level, own = self.level, np.ptp(self.level.x, axis=0)
        return Units(
            np.where(own > 0, own, level.span) if self.paper else level.span,
            np.array(level.spread**2),
            np.array(level.spread**2 * (level.noise is None)),
            level.scaling.whitener * self.ratio,
            np.zeros(len(level.trend.whitener)),
        )

    @cached_property
    def flat_scaling(self) -> np.ndarray:
        """The scaling coordinates that come closest to a constant 1."""
        return self.level.scaling.white.mean(0)

    @cached_property
    def regression(self) -> tuple[float, float]:
        """The standardised slope on the level below, and the standard deviation that it leaves."""
        level, slope = self.level, 0.0
        residual = level.detrended(level.z) / level.spread
        if self.below is not None and self.flat_scaling.size:
            low = level.detrended(self.below.mean) * self.ratio / level.spread
            slope = float(np.clip(low @ residual / (low @ low + 1e-12), -10, 10))
            residual = residual - slope * low
        freedom = max(len(level) - len(level.trend.whitener) - (slope != 0), 1)
        return slope, max(float(np.sqrt(residual @ residual / freedom)), 1e-5)

    def flat(self, *parts: Array) -> np.ndarray:
        """A vector from one value, or array, for each field of `Coordinates`."""
        sizes = Coordinates(len(self.level.span), 1, 1, len(self.flat_scaling))
        return np.concatenate([np.broadcast_to(p, n) for p, n in zip(parts, sizes, strict=True)])

    @cached_property
    def box(self) -> Box:
        box = self._paper_box() if self.paper else self._default_box()
        unused = ~self.level.scaling.whitener.any(axis=0)
        is_constant = np.ptp(self.level.x, axis=0) == 0  # the data says nothing of its scale
        is_known = self.level.noise is not None
        pinned = self.flat(is_constant, self.rescaled, is_known, unused | self.closed_form)
        value = self.flat(float(self.paper), 0.0, 0.0, 0.0)
        lower, upper, start_lower, start_upper = (np.where(pinned, value, side) for side in box[:4])
        return Box(lower, upper, start_lower, start_upper, box.step)

    def _paper_box(self) -> Box:
        gaps = np.diff(np.sort(self.level.x, axis=0), axis=0).min(0) / self.units.length_scales
        lower = self.flat(np.where(gaps > 0, gaps, 1e-3), -60.0, -40.0, -10.0)
        upper = self.flat(1.0, 10.0, 10.0, 10.0)
        region = [lower, upper]
        if self.plausible_starts:
            is_length = self.flat(True, False, False, False)
            raw = (np.where(is_length, np.exp(side), side) for side in self._default_box()[2:4])
            region = [np.clip(side, lower, upper) for side in raw]
        return Box(lower, upper, region[0], region[1], self.flat(0.1, 2.0, 2.0, 0.5))

    def _default_box(self) -> Box:
        (slope, residual), d = self.regression, len(self.level.span)
        scale = 0.0 if self.rescaled else 2 * np.log(residual)
        spacing = len(self.level) ** (-1 / d)
        rho, step = slope * self.flat_scaling, min(residual, 1.0)
        return Box(
            self.flat(np.log(1e-4), -30.0, -30.0, -1e3),
            self.flat(np.log(1e2), 15.0, 10.0, 1e3),
            self.flat(np.log(0.3 * spacing), scale - 2, scale - 8, rho - step / 2),
            self.flat(np.log(2 * d), scale + 2, scale + 0.5, rho + step / 2),
            self.flat(1.0, 2.0, 2.0, step),
        )

    def first_guess(self) -> Params:
        """Appendix A's guess on standardised data or, by default, one from a regression."""
        level, units = self.level, self.units
        slope, residual = (1.0, 1.0) if self.paper else self.regression
        scaling, outputs = units.scaling @ (slope * self.flat_scaling), level.z
        if self.below is not None and self.lower_level is not None:
            low = self.lower_level.z.mean() if self.paper else self.below.mean
            outputs = outputs - level.scaling.values @ scaling * low
        outputs = np.full(len(level), outputs.mean()) if self.paper else outputs
        return Params(
            units.length_scales / 2,
            np.array(units.variance * residual**2),
            np.array(units.noise * residual**2 * (1.0 if self.paper else 0.1)),
            level.trend.whitener @ (level.trend.white.T @ outputs) / len(level),
            scaling,
        )

    def short_start(self, spacings: float, rows: int) -> np.ndarray:
        """A start with little noise, and length scales of a few spacings between so many rows."""
        guess, share = self.first_guess(), spacings * rows ** (-1 / len(self.level.span))
        scales = share * self.units.length_scales
        return self.encode(guess._replace(length_scales=scales, noise_variance=guess.variance / 50))

    def encode(self, params: Params) -> np.ndarray:
        """The point of the box nearest to `params`."""
        units = self.units
        scales = params.length_scales / units.length_scales
        noise_unit = params.variance if self.rescaled else units.variance
        rho = self.level.scaling.values @ params.scaling_coefs
        vector = self.flat(
            scales if self.paper else np.log(scales),
            np.log(params.variance / units.variance),
            np.log(max(params.noise_variance / noise_unit, 1e-300)),
            self.level.scaling.white.T @ rho / (len(rho) * self.ratio),
        )
        return np.clip(vector, self.box.lower, self.box.upper)

    def at_bounds(self, vector: np.ndarray) -> tuple[tuple[int, str, int | None], ...]:
        lower, upper = self.box[:2]
        touches = (np.minimum(vector - lower, upper - vector) < 1e-6) & (lower < upper)
        names: list[tuple[str, int | None]] = [
            *(("length_scales", i) for i in range(len(self.level.span))),
            ("variance", None),
            ("noise_variance", None),
            *(("scaling_coefs", i) for i in range(len(self.flat_scaling))),
        ]
        return tuple((self.level.index, *names[i]) for i in np.flatnonzero(touches))
