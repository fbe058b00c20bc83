"""The length scales and the amplitude of a level's stationary term, with their priors."""

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.priors import MappedPrior, Prior, given_or
from jaxmfgp._parameters.space import Parameter
from jaxmfgp._parameters.transforms import Log

# The preset's priors. Each is log-normal, and a width is the sd of the logarithm.
# The overall length scale, in ranges of an input. What one level adds to another is smoother than
# the response itself, so upper levels expect twice as much.
_LOWEST_SCALE, _UPPER_SCALE, _SCALE_WIDTH = 0.8, 1.6, 1.2
_RELEVANCE_WIDTH = 2.0  # wide enough that a few of many inputs usually carry most of the effect
# The amplitude, as a multiple of the residuals' sd. A smooth process shows only part of its own sd
# within the inputs' box.
_AMPLITUDE, _AMPLITUDE_WIDTH = 2.0, 1.7


def length_scales(context: PriorContext) -> Parameter:
    level, given = context.level, context.level.priors
    d = len(level.span)
    spacing = len(level) ** (-1 / d)
    if context.has_wide_priors:
        median, width = np.sqrt(d) * level.span, 1.6  # only a search's penalty uses this one
    else:
        longer = np.e if "link" in context.free else 1.0  # the link then explains much of the shape
        median, width = 0.6 * np.sqrt(d) * level.span * longer, 1.2
    is_given = given.length_scale is not None or given.length_scale_width is not None
    return Parameter(
        name="length_scales",
        label="length scale {input}",
        domain="above 0",
        guess=level.span / 2,
        transform=Log(level.span),
        # The data says nothing of a constant input's scale.
        bounds=(np.log(1e-4) * level.varies, np.log(1e2) * level.varies),
        starts=(np.log(0.3 * spacing), np.log(2 * d)),
        prior=Prior(
            given_or(given.length_scale, median), given_or(given.length_scale_width, width)
        ),
        sampled_prior=_few_inputs_matter(level)
        if context.has_wide_priors and not is_given
        else None,
        is_penalised=True,
    )


def variance(context: PriorContext) -> Parameter:
    given, centre = context.level.priors, 2 * np.log(context.regression.residual_sd)
    multiple, width = (_AMPLITUDE, _AMPLITUDE_WIDTH) if context.has_wide_priors else (1.2, 1.3)
    return Parameter(
        name="variance",
        label="amplitude (sd)",
        is_variance=True,
        domain="above 0",
        guess=np.array(context.residual_sd**2),
        transform=Log(np.array(context.level.spread**2)),
        bounds=(-30.0, 15.0),
        starts=(centre - 2, centre + 2),
        step=2.0,
        prior=Prior(
            given_or(given.amplitude, multiple * context.residual_sd) ** 2,
            2 * given_or(given.amplitude_width, width),
        ),
    )


def _few_inputs_matter(level: LevelData) -> MappedPrior:
    """One overall length scale, shared out among the inputs by very unequal relevances.

    Input i has the length scale L / w_i, where the relevances w have a sum of squares of 1. With
    independent length scales instead, the shortest of many would nearly always be very short, and
    the prior would expect a rough function just because it has many inputs.
    """
    counted = level.varies if level.varies.any() else ~level.varies
    # Each input's own scale grows with their number, but by less than the square root that would
    # keep the response as simple: more inputs do bring more to learn.
    centre = np.log((_UPPER_SCALE if level.parents else _LOWEST_SCALE) * counted.sum() ** -0.4)

    def coordinates(normals: np.ndarray) -> np.ndarray:
        relevances = _RELEVANCE_WIDTH * normals[:, 1:]
        norm = np.log(np.exp(2 * relevances[:, counted]).sum(1, keepdims=True)) / 2
        return centre + _SCALE_WIDTH * normals[:, :1] + norm - relevances

    return MappedPrior(1 + len(level.span), coordinates)
