"""What a level's bounds, starts and priors are scaled to: its data, and a first regression."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math.types import Moments, Values
from jaxmfgp._parameters.space import Parameter


class Regression(NamedTuple):
    """Least squares of the outputs on the trend and the mean below, in standardised units."""

    slope: float
    residual_sd: float


@dataclass(frozen=True, eq=False)
class PriorContext:
    """All that a parameter's declaration may depend on.

    Attributes:
        lower: the data of the level below.
        below: the posterior of that level at this level's inputs.
        free: the optional parameters, such as `warps`, that are to be estimated.
        held: values for optional parameters that are not free. Any others are off.
        inherited: the estimate of the level below, which the optional parameters' priors follow.
        averaged: the choices, such as "kernel", that are sampled along with the parameters.
        has_wide_priors: whether the priors are the preset's, which let the data switch each term
            of the covariance off, the noise included.
    """

    level: LevelData
    lower: LevelData | None = None
    below: Moments | None = None
    free: frozenset[str] = frozenset()
    held: Values = field(default_factory=dict)
    inherited: Values = field(default_factory=dict)
    averaged: frozenset[str] = frozenset()
    has_wide_priors: bool = False

    def free_or_held(self, parameter: Parameter, off: np.ndarray | None = None) -> Parameter:
        """An optional parameter, pinned unless it is free. `off` is 0 by default."""
        if parameter.name in self.free:
            return parameter
        off = 0 * parameter.guess if off is None else off
        value = np.asarray(self.held.get(parameter.name, off))
        return replace(parameter, guess=value, bounds=(value, value), prior=None)

    @property
    def rho_unit(self) -> float:
        return 1.0 if self.lower is None else self.level.spread / self.lower.spread

    @cached_property
    def white_ones(self) -> np.ndarray:
        """The weights on rho's white basis that come closest to a constant 1."""
        return np.asarray(self.level.scaling.white.mean(0))

    def constant_rho(self, rho: float) -> np.ndarray:
        """The scaling coefficients that come closest to a constant `rho`."""
        return np.asarray(self.level.scaling.whitener @ (rho * self.white_ones))

    @cached_property
    def regression(self) -> Regression:
        level, slope = self.level, 0.0
        residual = level.detrended(level.z) / level.spread
        if self.below is not None and self.white_ones.size:
            low = level.detrended(np.asarray(self.below.mean)) * self.rho_unit / level.spread
            slope = float(np.clip(low @ residual / (low @ low + 1e-12), -10, 10))
            residual = residual - slope * low
        freedom = max(len(level) - len(level.trend.whitener) - (slope != 0), 1)
        return Regression(slope, max(float(np.sqrt(residual @ residual / freedom)), 1e-5))

    @property
    def rho(self) -> float:
        """The regression's slope, in the user's units."""
        return self.regression.slope * self.rho_unit

    @property
    def residual_sd(self) -> float:
        """What the regression leaves, in the user's units."""
        return self.regression.residual_sd * self.level.spread
