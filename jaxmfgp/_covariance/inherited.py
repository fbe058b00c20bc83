"""The error that a large upper level inherits from the posterior of the level below.

That posterior's covariance between all the upper level's rows would not fit in memory. So only its
variances v are computed, and the covariance of two points at a distance r, in length scales, is

    c = 2 v v' / (v + v' + (slope r)^2).

An error then stays correlated over a distance that grows with its size, as it does in a gap between
the rows below. It is a valid covariance, since it is a mixture of Gaussian kernels:

    c = 2 v v' * integral over t > 0 of exp(-t v) exp(-t v') exp(-t (slope r)^2).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.features import TURN, cosine
from jaxmfgp._covariance.space import Log, Parameter
from jaxmfgp._covariance.term import Component
from jaxmfgp._math.types import Array, Points, Values, Vector, variances_of

_TINY = 1e-150  # keeps 0 / 0 out of the formula and its gradient, where the level below is certain


class Augmented(NamedTuple):
    """Points with the mean and the variance of the level below, and rho. Level 0 has only `x`."""

    x: Points
    mean: Any = None
    variance: Any = None
    rho: Any = None

    def take(self, index: Any) -> "Augmented":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def joined(self, other: "Augmented") -> "Augmented":
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), self, other)


class ErrorFeatures(NamedTuple):
    """Random cosines, each from one Gaussian kernel of the mixture. Angles are counted in turns."""

    weights: Float[Array, "r f"]
    rates: Float[Array, " f"]  # t
    frequencies: Float[Array, "d f"]
    phases: Float[Array, " f"]


@dataclass(frozen=True)
class InheritedError(Component):
    """Its parameter `inherited_slope` is the error's typical change over one length scale.

    Its methods take points that are measured in length scales.
    """

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        level, below = context.level, context.below
        typical = float(variances_of(below[0]).mean()) ** 0.5 if below else 1.0
        unit = np.array(typical + 1e-10 * level.spread / context.rho_units[0])
        spacings = np.log(len(level)) / len(level.span)  # the log of their number along an input
        yield Parameter(
            name="inherited_slope",
            label=None,
            domain="above 0",
            guess=unit * np.exp(spacings / 2),
            transform=Log(unit),
            bounds=(-10.0, 20.0),
            starts=(0.0, spacings + 1),
        )

    def between(
        self, params: Values, a: Points, b: Points, variances: tuple[Vector, Vector]
    ) -> Float[Array, "n m"]:
        return self.coefficients(params, a, b, variances) * variances[1][None]

    def coefficients(
        self, params: Values, a: Points, b: Points, variances: tuple[Vector, Vector]
    ) -> Float[Array, "n m"]:
        """Of the regression of the error at each point of `a` on that at each point of `b`."""
        changes = params["inherited_slope"] ** 2 * ((a[:, None] - b[None]) ** 2).sum(2)
        left, right = variances[0][:, None], variances[1][None]
        return 2 * left / (left + right + changes + _TINY)

    def draw_features(
        self,
        params: Values,
        variances: np.ndarray,
        width: int,
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> ErrorFeatures:
        """For errors of about these `variances`, at points of `width` coordinates.

        `shape` is (samples, features).
        """
        count, size = shape
        largest = variances.max() + _TINY
        ends = np.log([1e-5 / largest, 100 / max(variances.min(), 1e-10 * largest)])
        step = np.ptp(ends) / size
        rates = np.exp(ends[0] + step * (np.arange(size) + rng.random(size)))
        speeds = np.sqrt(2 * rates) * params["inherited_slope"] / TURN
        return ErrorFeatures(
            weights=rng.normal(size=(count, size)) * 2 * np.sqrt(step * rates),
            rates=rates,
            frequencies=rng.normal(size=(width, size)) * speeds,
            phases=rng.random(size),
        )

    def samples(self, features: ErrorFeatures, x: Points, variance: Vector) -> Float[Array, "r m"]:
        sizes = variance[:, None] * jnp.exp(-variance[:, None] * features.rates[None])
        waves = cosine(x @ features.frequencies + features.phases[None])
        return features.weights @ (sizes * waves).T
