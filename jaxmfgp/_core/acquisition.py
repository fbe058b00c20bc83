"""What one more run would gain, as a logarithm, so that tiny gains keep their gradients."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Float, Int

from jaxmfgp._core import chain, predictive
from jaxmfgp._core.chain import Layer, Terms
from jaxmfgp._core.densities import JITTER
from jaxmfgp._core.types import Array, Points, Scalar, Vector

_TINY = 1e-300


def run_noise(layers: Sequence[Layer], x: Points, levels: Int[Array, " n"]) -> Vector:
    """The noise variance of a new run at each point's level, in transformed units."""
    table = [
        predictive.noise_variances(layer, x).mean(0) + JITTER * layer.draws["variance"].mean()
        for layer in layers
    ]
    return jnp.array(table)[levels, jnp.arange(len(x))]


class VarianceDrop(NamedTuple):
    """The drop in the top level's variance, averaged over reference points."""

    layers: Sequence[Layer]
    reference: tuple[Terms, ...]
    slopes: Vector  # of the user's units there

    def log_gain(self, x: Float[Array, "n d"], levels: Int[Array, " n"]) -> Vector:
        run = chain.predict(self.layers, x, levels)
        shared = chain.covariance(self.layers, self.reference, run.terms)
        removed = (shared * self.slopes[:, None]) ** 2 / (
            run.variance + run_noise(self.layers, x, levels)
        )[None]
        return jnp.log(removed.mean(0) + _TINY)


def variance_drop(layers: Sequence[Layer], reference: Points) -> VarianceDrop:
    latent = chain.predict(layers, reference)
    slopes = predictive.slopes(layers[-1], latent.mean)
    return VarianceDrop(layers, chain.solved(layers, latent.terms), slopes)


class Improvement(NamedTuple):
    """The top level's expected improvement, times the share of its variance that the run removes.

    This follows the augmented criterion of Huang et al. (2006); the share counts both the
    correlation between the levels and the noise.
    """

    layers: Sequence[Layer]
    sign: Scalar  # 1 to minimise, -1 to maximise
    incumbent: Scalar  # in transformed units

    def log_gain(self, x: Float[Array, "n d"], levels: Int[Array, " n"]) -> Vector:
        top, run = chain.predict(self.layers, x), chain.predict(self.layers, x, levels)
        solved = chain.solved(self.layers, top.terms)
        shared = jnp.diagonal(chain.covariance(self.layers, solved, run.terms))
        variance = top.variance + 1e-6 * run_noise(self.layers, x, jnp.full(len(x), -1))
        share = shared**2 / (run.variance + run_noise(self.layers, x, levels)) / variance
        score = self.sign * (self.incumbent - top.mean) / jnp.sqrt(variance)
        unit = predictive.slopes(self.layers[-1], self.incumbent[None]) * jnp.sqrt(variance)
        return jnp.log(unit + _TINY) + _log_unit_improvement(score) + jnp.log(share + _TINY)


def _log_unit_improvement(score: Vector) -> Vector:
    """log E[max(score - Z, 0)] for a standard normal Z."""
    near = jnp.maximum(score, -10.0)
    exact = jnp.log(norm.pdf(near) + near * norm.cdf(near))
    return jnp.where(score > -10, exact, norm.logpdf(score) - jnp.log(score**2 + 3))
