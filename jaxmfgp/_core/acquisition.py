"""What one more run would gain, as a logarithm, so that tiny gains keep their gradients."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Float, Int

from jaxmfgp._core import chain
from jaxmfgp._core.chain import Layer, Terms
from jaxmfgp._core.types import Array, Points, Scalar, Vector

_TINY = 1e-300


class VarianceDrop(NamedTuple):
    """The drop in the top level's variance, averaged over reference points."""

    layers: Sequence[Layer]
    noise: Float[Array, " levels"]  # variances
    reference: tuple[Terms, ...]

    def log_gain(self, x: Float[Array, "n d"], levels: Int[Array, " n"]) -> Vector:
        run = chain.predict(self.layers, x, levels)
        shared = chain.covariance(self.layers, self.reference, run.terms)
        removed = shared**2 / (run.variance + self.noise[levels])[None]
        return jnp.log(removed.mean(0) + _TINY)


def variance_drop(layers: Sequence[Layer], noise: Array, reference: Points) -> VarianceDrop:
    return VarianceDrop(layers, noise, chain.solved(layers, chain.predict(layers, reference).terms))


class Improvement(NamedTuple):
    """The top level's expected improvement, times the share of its variance that the run removes.

    This follows the augmented criterion of Huang et al. (2006); the share counts both the
    correlation between the levels and the noise.
    """

    layers: Sequence[Layer]
    noise: Float[Array, " levels"]
    sign: Scalar  # 1 to minimise, -1 to maximise
    incumbent: Scalar

    def log_gain(self, x: Float[Array, "n d"], levels: Int[Array, " n"]) -> Vector:
        top, run = chain.predict(self.layers, x), chain.predict(self.layers, x, levels)
        solved = chain.solved(self.layers, top.terms)
        shared = jnp.diagonal(chain.covariance(self.layers, solved, run.terms))
        variance = top.variance + 1e-6 * self.noise[-1]
        share = shared**2 / (run.variance + self.noise[levels]) / variance
        score = self.sign * (self.incumbent - top.mean) / jnp.sqrt(variance)
        return jnp.log(variance) / 2 + _log_unit_improvement(score) + jnp.log(share + _TINY)


def _log_unit_improvement(score: Vector) -> Vector:
    """log E[max(score - Z, 0)] for a standard normal Z."""
    near = jnp.maximum(score, -10.0)
    exact = jnp.log(norm.pdf(near) + near * norm.cdf(near))
    return jnp.where(score > -10, exact, norm.logpdf(score) - jnp.log(score**2 + 3))
