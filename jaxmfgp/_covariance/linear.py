"""Terms that are linear in some features of the inputs, with random normal coefficients.

Both weight an input by its relevance in the stationary term, which is its inverse length scale.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.space import Fixed, Parameter, Prior
from jaxmfgp._covariance.term import LevelBelow, Term
from jaxmfgp._covariance.warp import UnitCube, Warp
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math.types import Array, Points, Values, Vector

# The plane's sd is log-normal about this share of the residuals' sd, or a third of their variance.
_SIZE, _SIZE_WIDTH = 0.6, 1.7


class FeatureTerm(Term):
    """The covariance f(a) . f(b), where f has one feature for each input."""

    def features(self, params: Values, x: Points) -> Points:
        raise NotImplementedError

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None
    ) -> Float[Array, "n m"]:
        # The spare row stops XLA from adding the other terms to this matrix in place. It would not
        # vectorise that loop, and their kernels would take four times as long.
        left = jnp.pad(self.features(params, a), ((0, 1), (0, 0)))
        return (left @ self.features(params, b).T)[:-1]

    def variance(self, params: Values, x: Points) -> Vector:
        return (self.features(params, x) ** 2).sum(1)

    def draw_features(
        self, params: Values, level: LevelData, shape: tuple[int, int], rng: np.random.Generator
    ) -> np.ndarray:
        """Each sample's coefficients."""
        return rng.normal(size=(shape[0], len(level.span)))

    def samples(
        self, params: Values, features: Array, x: Points, below: Vector, count: int
    ) -> Array:
        return features @ self.features(params, x).T


@dataclass(frozen=True)
class LinearTerm(FeatureTerm):
    """A plane in the warped inputs. Over their box, its variance averages `linear_variance`.

    Few rows can determine a plane, and two solvers often differ by little else. A stationary kernel
    can only imitate one with a huge amplitude and length scales, which its prior makes unlikely.
    """

    cube: UnitCube

    variances = ("linear_variance",)

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        median = (_SIZE * context.residual_sd) ** 2
        centre = np.log(median / context.level.spread**2)
        yield context.variance(
            "linear_variance",
            "linear part (sd)",
            median / 4,
            starts=(centre - 4, centre + 1),
            prior=Prior(median, 2 * _SIZE_WIDTH),
            is_penalised=True,
        )
        yield from self.cube.parameters(context)
        yield _inputs_on_a_line(context.level)

    def features(self, params: Values, x: Points) -> Points:
        # A uniform variable on [0, 1] has the variance 1 / 12.
        weights = jnp.sqrt(12 * params["linear_variance"]) * _relevances(params)
        return (self.cube.on_unit_cube(params, x) - 0.5) * weights[None]


@dataclass(frozen=True)
class ExtrapolationTerm(FeatureTerm):
    """Further doubt beyond the box of all levels' rows. It is 0 inside, so no fit depends on it.

    A warp and a plane both go on as straight lines there, and no row can show whether the response
    does. At u times an input's range beyond the box, the feature is u² / (1 + u): it starts with
    no kink, and then grows as an unknown slope would.
    """

    warp: Warp

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        size = np.array(context.residual_sd / 2)
        yield Parameter(name="extrapolation_sd", label=None, guess=size, transform=Fixed(size))
        yield _inputs_on_a_line(context.level)

    def features(self, params: Values, x: Points) -> Points:
        t = self.warp.scaled(params, x)
        if self.warp.over_decades:  # beyond the box too, such an input counts in decades
            t = jnp.where(self.warp.is_over_decades(x), self.warp.on_unit_cube(params, x), t)
        beyond = t - jnp.clip(t, 0.0, 1.0)
        weights = params["extrapolation_sd"] * _relevances(params)
        return beyond * jnp.abs(beyond) / (1 + jnp.abs(beyond)) * weights[None]


def _inputs_on_a_line(level: LevelData) -> Parameter:
    mask = 1.0 * level.is_on_a_line
    return Parameter(name="numeric_inputs", label=None, guess=mask, transform=Fixed(mask))


def _relevances(params: Values) -> Float[Array, " d"]:
    """The inverse length scales, with a sum of squares of 1. An input off a line then gets 0."""
    inverse = params["input_range"] / params["length_scales"]
    return params["numeric_inputs"] * inverse / jnp.sqrt((inverse**2).sum())
