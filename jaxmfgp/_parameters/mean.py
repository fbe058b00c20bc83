"""The parameters of a level's mean: rho, which scales the level below, and the trend."""

import numpy as np

from jaxmfgp._data.rows import rho_by_parent
from jaxmfgp._math.bases import constant
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.priors import Prior, given_or
from jaxmfgp._parameters.regression import widths_of_slopes
from jaxmfgp._parameters.space import Parameter
from jaxmfgp._parameters.transforms import Fixed, Whitened


def parameters(context: PriorContext) -> tuple[Parameter, Parameter]:
    return _scaling_coefs(context), _trend_coefs(context)


def _scaling_coefs(context: PriorContext) -> Parameter:
    """The coefficients of rho's basis, for each parent in turn."""
    level, given, units = context.level, context.level.priors, context.rho_units
    design, regression = level.scaling, context.regression
    is_used, step = design.whitener.any(axis=0), min(regression.residual_sd, 1.0)
    centre = np.kron(regression.slopes, context.white_ones)
    widths = np.minimum(4 * regression.residual_sd * np.maximum(abs(regression.slopes), 1), 2.0)
    if len(units) > 1:
        widths = widths_of_slopes(regression.shares)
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
        prior=Prior(
            context.constant_rho(np.full(len(units), given_or(given.rho, context.rhos))),
            np.kron(given_or(given.rho_width, widths * units) / units, is_used),
        ),
        is_penalised=len(units) > 1,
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
