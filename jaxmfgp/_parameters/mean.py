"""The parameters of a level's mean: rho, which scales the level below, and the trend."""

import numpy as np

from jaxmfgp._math.bases import constant
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.priors import Prior, given_or
from jaxmfgp._parameters.space import Parameter
from jaxmfgp._parameters.transforms import Fixed, Whitened


def parameters(context: PriorContext) -> tuple[Parameter, Parameter]:
    return _scaling_coefs(context), _trend_coefs(context)


def _scaling_coefs(context: PriorContext) -> Parameter:
    level, given, unit = context.level, context.level.priors, context.rho_unit
    design, (slope, residual_sd) = level.scaling, context.regression
    is_used = design.whitener.any(axis=0)
    centre, step = slope * context.white_ones, min(residual_sd, 1.0)
    width = min(4 * residual_sd * max(abs(slope), 1), 2.0) * unit
    return Parameter(
        name="scaling_coefs",
        label="rho" if level.bases.scaling is constant else "rho coefficient {index}",
        guess=context.constant_rho(context.rho),
        transform=Whitened(
            np.asarray(design.whitener * unit),
            np.asarray(design.white.T @ design.values / (len(level) * unit)),
        ),
        bounds=(-1e3 * is_used, 1e3 * is_used),
        starts=(centre - step / 2, centre + step / 2),
        step=step,
        prior=Prior(
            context.constant_rho(given_or(given.rho, context.rho)),
            given_or(given.rho_width, width) / unit * is_used,
        ),
    )


def _trend_coefs(context: PriorContext) -> Parameter:
    """Never searched: objectives solve for the trend, or integrate it out under a flat prior."""
    level, outputs = context.level, context.level.z
    if context.below is not None:
        rho = level.scaling.values @ context.constant_rho(context.rho)
        outputs = np.asarray(outputs - rho * context.below.mean)
    guess = level.least_squares_trend(outputs)
    return Parameter(
        name="trend_coefs",
        label="trend" if len(guess) == 1 else "trend coefficient {index}",
        guess=guess,
        transform=Fixed(np.zeros(len(guess))),
    )
