"""What a level needs of the levels below it: their posterior at its own inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmfgp._covariance.covariance import signal_variance
from jaxmfgp._math.linalg import ROUNDOFF
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Moments, Points, Vector
from jaxmfgp._posterior import chain
from jaxmfgp._posterior.chain import Chain, Evaluation
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, padded


class Below(NamedTuple):
    """Both are empty for the lowest level."""

    moments: Moments | None = None
    evaluations: tuple[Evaluation, ...] = ()  # `solved`, for covariances with any other points

    def linearised(self, output: OutputTransform | None) -> "Below":
        """With its moments taken back through this transform, as `chain.level_below` does."""
        if output is None or self.moments is None:
            return self
        mean, covariance = self.moments
        slopes = output.inverse_slope(mean)
        scale = slopes**2 if covariance.ndim == 1 else np.outer(slopes, slopes)
        converted = Moments(output.inverse(mean), covariance * scale)
        return self._replace(moments=converted)


def below(levels: Chain, x: np.ndarray) -> Below:
    """The posterior of the top one of `levels` at `x`."""
    if not levels:
        return Below()
    n = len(x)
    moments, evaluations = programs.run(at_padded, levels, padded(x, bucket(n), repeat=True))
    mean, covariance = jax.device_get(moments)
    return Below(Moments(mean[:n], covariance[:n, :n]), evaluations)


def marginals_below(levels: Chain, x: np.ndarray) -> Below:
    """Like `below`, but with only the variances, so that time and memory are linear in the rows."""
    return Below(Moments(*in_chunks(_marginals, levels, x)))


def _marginals(levels: Chain, x: Points) -> tuple[Vector, Vector]:
    return chain.predict(levels, x)[:2]


def at_padded(levels: Chain, x: Points) -> tuple[Moments, Sequence[Evaluation]]:
    """The compiled part of `below`. A small diagonal makes up for rounding in the covariance."""
    mean, _, evaluations, _ = chain.predict(levels, x)
    solved = chain.solved(levels, evaluations)
    covariance = chain.covariance(levels, solved, evaluations)
    prior = jnp.zeros(len(x))
    for level, evaluation in zip(levels, evaluations, strict=True):
        prior = (evaluation.rho**2).mean(0) * prior + signal_variance(level.draws).mean()
    covariance = (covariance + covariance.T) / 2 + jnp.diag(ROUNDOFF * prior)
    return Moments(mean, covariance), solved
