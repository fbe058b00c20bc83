"""The error in a level's observed gradients, where the user has not given its variance.

Adjoint solvers and finite differences are inexact even where the values are exact, so gradients
have a noise of their own. It is independent between derivatives.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxmfgp._covariance.term import Component
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math.derivatives import Derivatives
from jaxmfgp._math.types import Values, Vector
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.priors import Prior
from jaxmfgp._parameters.space import Parameter
from jaxmfgp._parameters.transforms import Fixed, Log

# Its sd is log-normal about this share of the residuals' sd, with this sd of the logarithm.
_SIZE, _WIDTH = 0.05, 3.0


@dataclass(frozen=True)
class GradientNoise(Component):
    """The noise variance of the derivative by input i is its weight times one estimated variance.

    That variance is in the outputs' units: it is the error in the change across an input's range.
    """

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        level, median = context.level, (_SIZE * context.residual_sd) ** 2
        centre = np.log(median / level.spread**2)
        yield Parameter(
            name="gradient_noise_variance",
            label="gradient noise x input range (sd)",
            is_variance=True,
            domain="0 or more",
            guess=np.array(median),
            transform=Log(np.array(level.spread**2)),
            bounds=(-30.0, 15.0),
            starts=(centre - 6, centre + 4),
            step=2.0,
            prior=Prior(median, 2 * _WIDTH),
        )
        weights = _weights(level)
        yield Parameter(
            name="gradient_noise_weights",
            label=None,
            domain="0 or more",
            guess=weights,
            transform=Fixed(weights),
        )

    def variance(self, params: Values, derivatives: Derivatives) -> Vector:
        """Of each derivative, in the order of `observed`."""
        by_input = params["gradient_noise_variance"] * params["gradient_noise_weights"]
        return (derivatives.tangents @ by_input).ravel()


def _weights(level: LevelData) -> np.ndarray:
    """Half of the error is alike for all inputs, and half follows the size of each derivative."""
    sizes = 1.0 if level.gradients is None else level.gradients.relative_sizes(level.span)
    return (1 + sizes) / (2 * level.span**2)
