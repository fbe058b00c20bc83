"""What one more run would gain, as a logarithm, so that tiny gains keep their gradients."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import norm

from jaxmfgp._core import chain
from jaxmfgp._core.chain import Layer, Passage
from jaxmfgp._core.types import Array

_TINY = 1e-300


class VarianceDrop(NamedTuple):
    """The drop in the top level's variance, averaged over reference points."""

    layers: Sequence[Layer]
    noise: Array  # one variance per level
    reference: tuple[Passage, ...]

    @classmethod
    def over(cls, layers: Sequence[Layer], noise: Array, points: Array) -> "VarianceDrop":
        return cls(layers, noise, chain.solved(layers, chain.ascend(layers, points).passages))

    def log_gain(self, x: Array, levels: Array) -> Array:
        run = chain.ascend(self.layers, x, levels)
        shared = chain.covariance(self.layers, self.reference, run.passages)
        removed = shared**2 / (run.variance + self.noise[levels])[None]
        return jnp.log(removed.mean(0) + _TINY)


class Improvement(NamedTuple):
    """The top level's expected improvement, times the share of its variance that the run removes.

    This follows the augmented criterion of Huang et al. (2006); the share counts both the
    correlation between the levels and the noise.
    """

    layers: Sequence[Layer]
    noise: Array
    sign: Array  # 1 to minimise, -1 to maximise
    incumbent: Array

    def log_gain(self, x: Array, levels: Array) -> Array:
        top, run = chain.ascend(self.layers, x), chain.ascend(self.layers, x, levels)
        anchors = chain.solved(self.layers, top.passages)
        shared = jnp.diagonal(chain.covariance(self.layers, anchors, run.passages))
        variance = top.variance + 1e-6 * self.noise[-1]
        share = shared**2 / (run.variance + self.noise[levels]) / variance
        score = self.sign * (self.incumbent - top.mean) / jnp.sqrt(variance)
        return jnp.log(variance) / 2 + _log_unit_improvement(score) + jnp.log(share + _TINY)


def _log_unit_improvement(score: Array) -> Array:
    """log E[max(score - Z, 0)] for a standard normal Z."""
    near = jnp.maximum(score, -10.0)
    exact = jnp.log(norm.pdf(near) + near * norm.cdf(near))
    return jnp.where(score > -10, exact, norm.logpdf(score) - jnp.log(score**2 + 3))
