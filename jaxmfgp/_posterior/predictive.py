"""From the chain's latent moments to the user's units.

Under a transform, the function is the mean output at a known latent value. Its moments take the
latent mixture as one Gaussian, so that a rare wide draw cannot blow them up.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._math.linalg import at_once
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Array, Points, Scalar, Vector
from jaxmfgp._posterior import cokriging
from jaxmfgp._posterior.cokriging import Chain, LevelPosterior, Marginals
from jaxmfgp._runtime import padding, programs, threads
from jaxmfgp._runtime.threads import tick

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_ORDERS = np.arange(17)
# From a function's values at the nodes to its coefficients on orthonormal Hermite polynomials.
_PROJECTION = np.polynomial.hermite_e.hermevander(_NODES, _ORDERS[-1]) * np.outer(
    _WEIGHTS, [math.factorial(k) ** -0.5 for k in _ORDERS]
)

_CHUNK_ENTRIES = 2**19
_FEW_ROWS = 16


class Predictive(NamedTuple):
    mean: Vector
    variance: Vector
    noise_variance: Vector


class Mixture(NamedTuple):
    """Each draw's Gaussian at each point, in transformed units, and the `added_noise`."""

    means: Float[Array, "m s"]
    variances: Float[Array, "m s"]
    noise_variances: Float[Array, "m s"]
    added_noise: Float[Array, " m"]


def moments(levels: Chain, x: Points) -> Predictive:
    level, latent = levels[-1], cokriging.predict(levels, x)
    scatter = noise_variances(level, x).mean(0)
    if level.output is None:
        return Predictive(latent.mean, latent.variance, scatter)
    coefs = _hermite_coefs(level, latent, x)
    variance = (coefs[:, 1:] ** 2).sum(1)
    _, total = transformed_moments(level.output, latent.mean, latent.variance + scatter)
    # The difference loses its digits where the noise is slight; the slope then gives it.
    slight = coefs[:, 1] ** 2 * scatter / (latent.variance + 1e-300)
    is_slight = scatter < 1e-3 * latent.variance
    estimated = jnp.where(is_slight, slight, jnp.abs(total - variance))
    return Predictive(coefs[:, 0], variance, estimated + added_noise(level))


def transformed_moments(
    output: OutputTransform, mean: Vector, variance: Vector
) -> tuple[Vector, Vector]:
    """A Gaussian's mean and variance in the user's units. NumPy in gives NumPy out."""
    coefs = output.inverse(_at_nodes(mean, variance)) @ _PROJECTION
    return coefs[:, 0], (coefs[:, 1:] ** 2).sum(1)


def mixture(levels: Chain, x: Points) -> Mixture:
    latent = cokriging.predict(levels, x)
    means = latent.mean[None] + latent.evaluations[-1].deviation
    noise, added = noise_variances(levels[-1], x), jnp.full(x.shape[0], added_noise(levels[-1]))
    return Mixture(means.T, latent.draw_variances.T, noise.T, added)


def covariance(
    levels: Chain, left: tuple[int, Points], right: tuple[int, Points]
) -> Float[Array, "a b"]:
    """Between a level at some points and a level at others, given the data of all `levels`."""
    a, b = (cokriging.predict(levels, x, jnp.full(x.shape[0], level)) for level, x in (left, right))
    latent = cokriging.covariance(levels, cokriging.solved(levels, a.evaluations), b.evaluations)
    if levels[left[0]].output is None and levels[right[0]].output is None:
        return latent
    # Mehler's formula: Hermite polynomials of order k correlate as the k-th power.
    ratio = latent / (_deviation(a.variance)[:, None] * _deviation(b.variance)[None])
    correlation = jnp.clip(ratio, -1.000001, 1.000001)
    first = _hermite_coefs(levels[left[0]], a, left[1])
    second = _hermite_coefs(levels[right[0]], b, right[1])
    total = jnp.zeros_like(latent)
    for k in _ORDERS[:0:-1]:
        total = (total + first[:, k, None] * second[None, :, k]) * correlation
    return total


def noise_variances(level: LevelPosterior, x: Points) -> Float[Array, "s m"]:
    """Of a new observation under each draw, in transformed units, apart from any `added_noise`."""
    estimated = jax.vmap(partial(level.covariance.noise.variance, x=x))(level.draws)
    return estimated + level.known_noise if level.output is None else estimated


def added_noise(level: LevelPosterior) -> Scalar | float:
    """A known noise variance is in the user's units, so it is added after any transform."""
    return 0.0 if level.output is None else level.known_noise


def latent_noise(level: LevelPosterior, x: Points, latent_mean: Vector) -> Vector:
    """All the noise of a new observation in transformed units, with the transform linearised."""
    added = added_noise(level)
    squared_slopes = jnp.maximum(slopes(level, latent_mean) ** 2, 1e-12 * added + 1e-100)
    return noise_variances(level, x).mean(0) + added / squared_slopes


def untransformed(levels: Chain, known_noise: float) -> Chain:
    """The chain with its top level left in transformed units, and this known noise in them."""
    return *levels[:-1], levels[-1]._replace(output=None, known_noise=np.array(known_noise))


def slopes(level: LevelPosterior, latent: Vector) -> Vector:
    """Of the user's units by the transformed ones."""
    if level.output is None:
        return jnp.ones(latent.shape[0])
    return level.output.inverse_slope(latent)


def _hermite_coefs(level: LevelPosterior, latent: Marginals, x: Points) -> Float[Array, "m orders"]:
    values = _at_nodes(latent.mean, latent.variance)
    if level.output is not None:
        values = level.output.expected(values, noise_variances(level, x).mean(0)[:, None])
    return values @ _PROJECTION


def _at_nodes(mean: Vector, variance: Vector) -> Float[Array, "m nodes"]:
    return mean[:, None] + _deviation(variance)[:, None] * _NODES[None]


def _deviation(variance: Vector) -> Vector:
    return (variance + 1e-300) ** 0.5


def in_chunks(
    function: Callable[..., Any], levels: Chain, x: np.ndarray, *others: Any
) -> list[np.ndarray]:
    """A function's per-row outputs, in chunks, so that memory does not grow with the points.

    Chunks come in two sizes, so it compiles at most twice.
    """
    size = _FEW_ROWS if len(x) <= _FEW_ROWS else chunk_rows(levels)

    def of_chunk(rows: np.ndarray) -> Any:
        tick(f"evaluating level {len(levels) - 1}")
        return programs.run(function, levels, rows, *others)

    is_serial = any(level.conditioned.workload.is_serial for level in levels)
    results = padding.in_chunks(of_chunk, x, size, threads.spread if is_serial else map)
    for result in results:
        if not np.isfinite(result).all():
            raise ValueError(
                f"The prediction for row {np.argwhere(~np.isfinite(result))[0, 0]} is not finite; "
                "keep to inputs where the model's kernels and bases are defined."
            )
    return results


def chunk_rows(levels: Chain) -> int:
    per_row = sum(level.conditioned.workload.entries for level in levels)
    return int(np.clip(2 ** (at_once(_CHUNK_ENTRIES) // per_row).bit_length(), 64, 2048))


def mean(levels: Chain, x: Array) -> tuple[Array]:
    return (moments(levels, x).mean,)


def latent_mean(levels: Chain, x: Array) -> tuple[Array]:
    return (cokriging.predict(levels, x).mean,)
