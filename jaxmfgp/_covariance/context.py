"""What a level's bounds, starts and priors are scaled to, and the parameters of its mean."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxmfgp._covariance.space import Fixed, Log, Parameter, Prior, Whitened
from jaxmfgp._data.level import Priors
from jaxmfgp._data.level_data import LevelData, rho_by_parent
from jaxmfgp._data.preparing import priors_in_model_units, rho_in_model_units
from jaxmfgp._data.presets import PriorTable
from jaxmfgp._math.bases import constant
from jaxmfgp._math.types import Moments, Values, variances_of

_SLOPE_WIDTH = 0.7  # of the slope of a source that has the whole share
_TINY = 1e-10


@dataclass(frozen=True, eq=False)
class Regression:
    """A first, rough regression of a level's outputs on the means of its parents.

    It is in standardised units, once the trend is taken out.

    Several sources are mostly alike, so a few rows cannot tell their slopes apart. Each source
    therefore has a share, and its slope is expected near that share of the slope that it has alone.
    The sources are then averaged, unless the rows show that another combination does better.

    Attributes:
        means: a column for each parent.
        freedom: the number of rows, less the trend's coefficients.
    """

    outputs: np.ndarray
    means: np.ndarray
    freedom: int

    @cached_property
    def alone(self) -> np.ndarray:
        """Each parent's slope if it were the only one."""
        return np.clip(self.outputs @ self.means / ((self.means**2).sum(0) + 1e-12), -10, 10)

    @cached_property
    def shares(self) -> np.ndarray:
        """Inversely proportional to the residual variance that each parent leaves alone."""
        precisions = 1 / (((self.outputs[:, None] - self.means * self.alone) ** 2).sum(0) + _TINY)
        return precisions / precisions.sum()

    @cached_property
    def slopes(self) -> np.ndarray:
        """Of all parents together, by ridge regression towards their shares of `alone`."""
        if len(self.alone) < 2:
            return self.alone
        centres, means = self.alone * self.shares, self.means
        residual = self.outputs - means @ centres
        noise = residual @ residual / max(self.freedom - 1, 1) + _TINY
        ridge = np.diag(noise / widths_of_slopes(self.shares) ** 2)
        return centres + np.linalg.solve(means.T @ means + ridge, residual @ means)

    @cached_property
    def residual_sd(self) -> float:
        residual = self.outputs - self.means @ self.slopes
        # Sources with small shares take up next to nothing of the rows' freedom.
        used = 1 / (self.shares**2).sum() if self.slopes.any() else 0.0
        return max(float(np.sqrt(residual @ residual / max(self.freedom - used, 1))), 1e-5)


def widths_of_slopes(shares: np.ndarray) -> np.ndarray:
    """The prior sd of each source's slope. A source with a small share can then do little harm."""
    return _SLOPE_WIDTH * np.sqrt(shares)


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
        table: the priors that apply where the user gave none.
    """

    level: LevelData
    lower: tuple[LevelData, ...] = ()
    below: tuple[Moments, ...] = ()
    free: frozenset[str] = frozenset()
    held: Values = field(default_factory=dict)
    inherited: Values = field(default_factory=dict)
    averaged: frozenset[str] = frozenset()
    table: PriorTable = field(default_factory=PriorTable)

    @cached_property
    def priors(self) -> Priors:
        """The user's. All but rho's are in the model's units; `rho_prior` converts that."""
        return priors_in_model_units(self.level)

    @property
    def output_unit(self) -> float:
        """That of the table's amplitude and noise."""
        return self.residual_sd if self.table.follows_residuals else self.level.spread

    @property
    def rho_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd of each parent's rho."""
        regression, given = self.regression, self.priors
        if len(self.rho_units) > 1:
            widths = widths_of_slopes(regression.shares)
        else:
            widths = np.minimum(
                4 * regression.residual_sd * np.maximum(abs(regression.slopes), 1), 2
            )
        means, widths = self.rhos, widths * self.rho_units
        if self.table.rho is not None and len(self.below) == 1:
            (below,), least = self.values_below, 1e-3 * self.lower[0].spread ** 2
            spread_below = np.sqrt(below.mean.var() + variances_of(below).mean() / 2 + least)
            means, widths = np.array(self.table.rho)[:, None] * (self.level.spread / spread_below)
        factors = np.ones(len(means))
        for k, (parent, below) in enumerate(zip(self.lower, self.values_below, strict=False)):
            factors[k] = rho_in_model_units(self.level, parent, np.asarray(below.mean))
        return (
            means if given.rho is None else given.rho * factors,
            widths if given.rho_width is None else given.rho_width * factors,
        )

    def free_or_held(self, parameter: Parameter, off: np.ndarray | None = None) -> Parameter:
        """An optional parameter, pinned unless it is free. `off` is 0 by default."""
        if parameter.name in self.free:
            return parameter
        off = 0 * parameter.guess if off is None else off
        value = np.asarray(self.held.get(parameter.name, off))
        return replace(parameter, guess=value, bounds=(value, value), prior=None)

    def variance(self, name: str, label: str, guess: float, **fields: Any) -> Parameter:
        """A variance in the outputs' squared units. It is searched as a logarithm."""
        unit = Log(np.array(self.level.spread**2))
        usual: Any = {
            "domain": "0 or more",
            "transform": unit,
            "bounds": (-30.0, 15.0),
            "step": 2.0,
        }
        return Parameter(
            name=name, label=label, is_variance=True, guess=np.array(guess), **usual | fields
        )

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


def mean_parameters(context: PriorContext) -> tuple[Parameter, Parameter]:
    return _scaling_coefs(context), _trend_coefs(context)


def _scaling_coefs(context: PriorContext) -> Parameter:
    """The coefficients of rho's basis, for each parent in turn."""
    level, units = context.level, context.rho_units
    design, regression = level.scaling, context.regression
    is_used, step = design.whitener.any(axis=0), min(regression.residual_sd, 1.0)
    centre = np.kron(regression.slopes, context.white_ones)
    means, widths = context.rho_prior
    limits = 1e3 * np.tile(is_used, len(units))
    constant_label = "rho of level {index}" if len(units) > 1 else "rho"
    return Parameter(
        name="scaling_coefs",
        label=constant_label if level.bases.scaling is constant else "rho coefficient {index}",
        guess=context.constant_rho(context.rhos),
        transform=Whitened(
            np.kron(np.diag(units), design.whitener),
            np.kron(np.diag(1 / units), design.white.T @ design.values / len(level)),
        ),
        bounds=(-limits, limits),
        starts=(centre - step / 2, centre + step / 2),
        step=step,
        prior=Prior(context.constant_rho(means), np.kron(widths / units, is_used)),
        is_penalised=len(units) > 1 or context.table.rho is not None,
    )


def _trend_coefs(context: PriorContext) -> Parameter:
    """Never searched: objectives solve for the trend, or integrate it out under a flat prior."""
    level, outputs = context.level, context.level.z
    coefs = context.constant_rho(context.rhos)
    rhos = rho_by_parent(level.scaling.values, coefs, len(context.below))
    for rho, below in zip(rhos, context.values_below, strict=True):
        outputs = np.asarray(outputs - rho * below.mean)
    guess = level.least_squares_trend(outputs)
    return Parameter(
        name="trend_coefs",
        label="trend" if len(guess) == 1 else "trend coefficient {index}",
        guess=guess,
        transform=Fixed(np.zeros(len(guess))),
    )
