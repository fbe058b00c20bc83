"""What the kernel leaves unexplained at a row: noise, and roughness.

Roughness is the share of it that would come out the same in a repeated run. It belongs to the
latent function, as a white process, and so passes up to a level that has a row at the same input.

Adjoint solvers and finite differences are inexact even where the values are exact, so gradients
have a noise of their own. It is independent between derivatives.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.space import (
    Fixed,
    Linear,
    Log,
    MappedPrior,
    Parameter,
    Prior,
    given_or,
    with_lower_tail,
)
from jaxmfgp._covariance.term import Component, LevelBelow, Term, with_probability
from jaxmfgp._covariance.warp import UnitCube
from jaxmfgp._data.inputs.periodic import Circles
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math.derivatives import Derivatives
from jaxmfgp._math.types import Array, Points, Values, Vector, variances_of

_MOST_ROUGHNESS = 0.999

# Gradients' noise is log-normal about this share of the residuals' sd, with this sd of the log.
_GRADIENT_NOISE, _GRADIENT_NOISE_WIDTH = 0.05, 3.0


@dataclass(frozen=True)
class Noise(Component):
    """One estimated variance for all rows. It is 0 where the user gave the noise.

    Attributes:
        has_roughness: whether a `Roughness` term takes its share of that variance.
    """

    has_roughness: bool = False

    variances = ("noise_variance",)

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        level, given, (multiple, width) = context.level, context.priors, _prior(context)
        is_estimated, centre = level.noise is None, 2 * np.log(context.regression.residual_sd)
        prior = Prior(
            given_or(given.noise_sd, context.output_unit * multiple) ** 2,
            2 * given_or(given.noise_sd_width, width),
        )
        is_open = is_estimated and given.noise_sd is None and given.noise_sd_width is None
        tail = context.table.noise_tail if is_open else 0.0
        yield context.variance(
            "noise_variance",
            "noise (sd)",
            0.1 * context.residual_sd**2 if is_estimated else 0.0,
            transform=Log(np.array(level.spread**2)) if is_estimated else Fixed(np.zeros(())),
            bounds=(-30.0, 10.0),
            starts=(centre - 8, centre + 0.5),
            prior=prior,
            sampled_prior=with_lower_tail(prior, level.spread**2, tail),
        )

    def with_roughness(self, params: Values, x: Points) -> Vector:
        """The variance of the noise and the roughness together."""
        return jnp.broadcast_to(params["noise_variance"], x.shape[0])

    def variance(self, params: Values, x: Points) -> Vector:
        """The variance of the noise alone."""
        whole = self.with_roughness(params, x)
        return whole * (1 - params["roughness"]) if self.has_roughness else whole

    def findings(self, level: LevelData, draws: Values) -> Iterator[str]:
        if is_negligible(level, draws):
            yield f"Level {level.index} looks noise-free."


@dataclass(frozen=True)
class VaryingNoise(Noise):
    """Noise whose log-variance is a sum, over the inputs, of a short cosine series in each."""

    cube: UnitCube = field(default_factory=UnitCube)

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        level, d = context.level, len(context.level.span)
        orders = np.arange(1, max(8 // d, 2) + 1)
        inherited = np.asarray(context.inherited.get("noise_coefs", np.zeros(d * len(orders))))
        widths = np.outer(level.varies & level.is_on_a_line, 2.0 / orders / np.sqrt(d)).ravel()
        coefficients = Parameter(
            name="noise_coefs",
            label=None,
            guess=inherited,
            transform=Linear(np.ones(len(inherited))),
            bounds=(-10.0 * (widths > 0), 10.0 * (widths > 0)),
            starts=(inherited - 0.1, inherited + 0.1),
            step=0.5,
            prior=Prior(inherited, widths / 3 if inherited.any() else widths),
            is_penalised=True,
        )
        yield from super().parameters(context)
        yield from self.cube.parameters(context)
        coefficients = context.free_or_held(coefficients)
        if "varying_noise" in context.averaged and inherited.any():
            # Few rows cannot learn how the noise varies. So it is constant, or varies as it does
            # at the level below, or varies by some share of that.
            shares = MappedPrior(1, lambda normals: normals.clip(0.0, 1.0) * inherited)
            coefficients = replace(coefficients, sampled_prior=shares)
        yield coefficients

    def with_roughness(self, params: Values, x: Points) -> Vector:
        coefs = params["noise_coefs"].reshape(x.shape[1], -1)
        angles = np.pi * jnp.clip(self.cube.on_unit_cube(params, x), 0.0, 1.0)
        waves = jnp.cos(angles[:, :, None] * np.arange(1.0, coefs.shape[1] + 1)[None, None])
        return params["noise_variance"] * jnp.exp((waves * coefs[None]).sum((1, 2)))

    def findings(self, level: LevelData, draws: Values) -> Iterator[str]:
        if (chance := probability_of_varying(draws)) > 0.5:
            finding = f"The noise of level {level.index} varies with the inputs"
            yield f"{finding}{with_probability(chance)}."
        yield from super().findings(level, draws)


@dataclass(frozen=True)
class Roughness(Term):
    """The parameter `roughness` is the share of the residual variance that repeats.

    Within a level only replicates can show it. Otherwise the level above chooses it.
    """

    noise: Noise
    circles: Circles = field(default_factory=Circles)
    is_white = True

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        share = Parameter(
            name="roughness",
            label="share of it that repeats",
            is_optional=True,
            domain="0 or more",
            guess=np.array(0.5),
            transform=Linear(np.array(1.0)),
            bounds=(0.0, _MOST_ROUGHNESS),
            starts=(0.2, 0.9),
            step=0.2,
        )
        yield context.free_or_held(share)

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None
    ) -> Float[Array, "n m"]:
        variance = self.variance(params, jax.lax.stop_gradient(a))  # no observed derivative has any
        a, b = self.circles.wrapped(a), self.circles.wrapped(b)
        return (a[:, None] == b[None]).all(2).astype(float) * variance[:, None]

    def variance(self, params: Values, x: Points) -> Vector:
        return self.noise.with_roughness(params, x) * params["roughness"]

    def draw_features(
        self, params: Values, level: LevelData, shape: tuple[int, int], rng: np.random.Generator
    ) -> np.ndarray:
        """A random key. Each point's values come from it and the point, so they never change."""
        return rng.integers(2**32, size=2, dtype=np.uint32)

    def samples(
        self, params: Values, features: Array, x: Points, below: Vector, count: int
    ) -> Array:
        def normals_at(point: Array) -> Array:
            key = jax.random.wrap_key_data(jnp.asarray(features), impl="threefry2x32")
            for word in jax.lax.bitcast_convert_type(point, jnp.uint32).ravel():
                key = jax.random.fold_in(key, word)
            return jax.random.normal(key, (count,))

        points = self.circles.wrapped(jax.lax.stop_gradient(x))
        points = jnp.where(points == 0, 0.0, points)  # -0 must hash as 0 does
        return jax.vmap(normals_at)(points).T * jnp.sqrt(self.variance(params, x) + 1e-300)[None]

    def in_use(self, draws: Values) -> "Roughness | None":
        return self if roughness_share(draws) else None

    def findings_above(self, level: LevelData, upper: LevelData, draws: Values) -> Iterator[str]:
        if share := roughness_share(draws):
            yield (
                f"Level {upper.index} inherits {share:.0%} of what looks like noise in "
                f"level {level.index}."
            )


def roughness_share(draws: Values) -> float:
    return float(np.mean(np.asarray(draws.get("roughness", 0.0))))


def probability_of_varying(draws: Values) -> float:
    """The share of the draws in which the estimated noise depends on the inputs."""
    return float(np.any(np.asarray(draws.get("noise_coefs", [[0.0]])), axis=1).mean())


def is_negligible(level: LevelData, draws: Values) -> bool:
    """Whether the estimated noise is below a thousandth of the outputs' spread."""
    is_tiny = np.median(draws["noise_variance"]) < (1e-3 * level.spread) ** 2
    return level.noise is None and bool(is_tiny)


def _prior(context: PriorContext) -> tuple[float, float]:
    """The median of the noise's sd, in the table's unit, and the width of its log."""
    if context.table.noise is not None:
        return context.table.noise
    # Noise cannot be told from what the level below leaves uncertain. Where that is most of the
    # residual, the data could never correct a guess of nearly no noise, so the prior narrows.
    residual = context.residual_sd**2
    parents = zip(context.rhos, context.values_below, strict=False)
    inherited = sum(rho**2 * variances_of(below).mean() for rho, below in parents)
    headroom = np.log(residual / max(float(inherited), 1e-6 * residual)) / 2
    width = float(np.clip(0.3 + 0.5 * headroom, 0.7, 1.5))
    return np.exp(-0.65 * width), width


@dataclass(frozen=True)
class GradientNoise(Component):
    """The noise variance of the derivative by input i is its weight times one estimated variance.

    That variance is in the outputs' units: it is the error in the change across an input's range.
    """

    variances = ("gradient_noise_variance",)

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        level, median = context.level, (_GRADIENT_NOISE * context.residual_sd) ** 2
        centre = np.log(median / level.spread**2)
        yield context.variance(
            "gradient_noise_variance",
            "gradient noise x input range (sd)",
            median,
            starts=(centre - 6, centre + 4),
            prior=Prior(median, 2 * _GRADIENT_NOISE_WIDTH),
        )
        weights = _gradient_weights(level)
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


def _gradient_weights(level: LevelData) -> np.ndarray:
    """Half of the error is alike for all inputs, and half follows the size of each derivative."""
    sizes = 1.0 if level.gradients is None else level.gradients.relative_sizes(level.span)
    return (1 + sizes) / (2 * level.span**2)
