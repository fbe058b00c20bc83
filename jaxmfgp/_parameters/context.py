"""What a level's bounds, starts and priors are scaled to: its data, and a first regression."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math.types import Moments, Values
from jaxmfgp._parameters.regression import Regression
from jaxmfgp._parameters.space import Parameter


@dataclass(frozen=True, eq=False)
class PriorContext:
    """All that a parameter's declaration may depend on.

    Attributes:
        lower: the data of each parent level.
        below: the posterior of each at this level's observations.
        free: the optional parameters, such as `warps`, that are to be estimated.
        held: values for optional parameters that are not free. Any others are off.
        inherited: the estimate of the level below, which the optional parameters' priors follow.
        averaged: the choices, such as "kernel", that are sampled along with the parameters.
        has_wide_priors: whether the priors are the preset's, which let the data switch each term
            of the covariance off, the noise included.
    """

    level: LevelData
    lower: tuple[LevelData, ...] = ()
    below: tuple[Moments, ...] = ()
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
    def values_below(self) -> tuple[Moments, ...]:
        """`below` at the level's values alone, without any derivatives."""
        rows = slice(len(self.level))
        return tuple(Moments(mean[rows], c[(rows,) * c.ndim]) for mean, c in self.below)

    @property
    def rho_units(self) -> np.ndarray:
        """For each parent, the rho that would give it the spread of this level's outputs."""
        if not self.lower:
            return np.ones(len(self.level.parents))
        return np.array([self.level.spread / lower.spread for lower in self.lower])

    @cached_property
    def white_ones(self) -> np.ndarray:
        """The weights on rho's white basis that come closest to a constant 1."""
        return np.asarray(self.level.scaling.white.mean(0))

    def constant_rho(self, rhos: np.ndarray) -> np.ndarray:
        """The scaling coefficients that come closest to these constants, one for each parent."""
        return (np.outer(rhos, self.white_ones) @ np.asarray(self.level.scaling.whitener).T).ravel()

    @cached_property
    def regression(self) -> Regression:
        level = self.level
        outputs, columns = level.detrended(level.z), np.zeros((len(level), len(level.parents)))
        if self.below and self.white_ones.size:
            means = np.column_stack([below.mean for below in self.values_below])
            columns = level.detrended(means) * self.rho_units
        freedom = len(level) - len(level.trend.whitener)
        return Regression(outputs / level.spread, columns / level.spread, freedom)

    @property
    def rhos(self) -> np.ndarray:
        """The regression's slopes, in the user's units."""
        return self.regression.slopes * self.rho_units

    @property
    def residual_sd(self) -> float:
        """What the regression leaves, in the user's units."""
        return self.regression.residual_sd * self.level.spread
