"""What a level needs of the levels below it: their posterior at its own inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmfgp._covariance.covariance import signal_variance
from jaxmfgp._math.linalg import ROUNDOFF
from jaxmfgp._math.types import Array, Moments, Points, Vector
from jaxmfgp._posterior import chain
from jaxmfgp._posterior.chain import Chain, Evaluation, LevelPosterior
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, padded


class Below(NamedTuple):
    """Both are empty for a level without parents."""

    moments: tuple[Moments, ...] = ()  # of each parent
    evaluations: tuple[Evaluation, ...] = ()  # of each level under it, `solved`

    @classmethod
    def joined(cls, parents: Sequence["Below"]) -> "Below":
        return cls(*(sum(parts, ()) for parts in zip(*parents, strict=True)))


def below(levels: Chain, x: np.ndarray, is_undone: bool) -> Below:
    """The posterior of the top one of `levels` at `x`, and whether its transform is undone."""
    n, points = len(x), padded(x, bucket(len(x)), repeat=True)
    moments, evaluations = programs.run(at_padded, levels, points, is_undone)
    mean, covariance = jax.device_get(moments)
    return Below((Moments(mean[:n], covariance[:n, :n]),), evaluations)


def marginals_below(levels: Chain, x: np.ndarray, is_undone: bool) -> Below:
    """Like `below`, but with only the variances, so that time and memory are linear in the rows."""
    return Below((Moments(*in_chunks(_marginals, levels, x, is_undone)),))


def parent_means(level: LevelPosterior, rows: int) -> list[np.ndarray]:
    """Each parent's mean at the first rows of an exact level, in the units in which it takes it."""
    means = (np.asarray(at.mean)[:rows] for at in level.parents_in(level.support_below))
    pairs = zip(level.outputs_below, means, strict=True)
    return [mean if output is None else np.asarray(output.inverse(mean)) for output, mean in pairs]


def _marginals(levels: Chain, x: Points, is_undone: Array) -> tuple[Vector, Vector]:
    top = chain.predict(levels, x).evaluations[-1]
    return chain.as_taken(levels[-1].output, top, is_undone)[:2]


def at_padded(levels: Chain, x: Points, is_undone: Array) -> tuple[Moments, Sequence[Evaluation]]:
    """The compiled part of `below`. A small diagonal makes up for rounding in the covariance."""
    evaluations = chain.predict(levels, x).evaluations
    solved = chain.solved(levels, evaluations)
    covariance = chain.covariance(levels, solved, evaluations)
    covariance = (covariance + covariance.T) / 2 + jnp.diag(ROUNDOFF * _prior(levels, evaluations))
    taken = chain.level_below(levels[-1].output, evaluations[-1:] * 2, [is_undone] * 2, covariance)
    return Moments(taken.means[0], taken.covariance), solved


def _prior(levels: Chain, evaluations: Sequence[Evaluation]) -> Vector:
    """About the top level's variance before any data, which its rounding errors scale with."""
    variances: list[Vector] = []
    for level, at in zip(levels, evaluations, strict=True):
        variance = jnp.full(len(at.x), signal_variance(level.draws).mean())
        for rho, parent in zip(at.rho, level.parents_in(variances), strict=True):
            variance += (rho**2).mean(0) * parent
        variances.append(variance)
    return variances[-1]
