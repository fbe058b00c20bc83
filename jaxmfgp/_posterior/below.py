"""What a level needs of the levels below it: their posterior at its own inputs."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math.derivatives import Derivatives, observed, observed_pairs
from jaxmfgp._math.linalg import ROUNDOFF
from jaxmfgp._math.types import Array, Moments, Points, Vector
from jaxmfgp._posterior import cokriging
from jaxmfgp._posterior.cokriging import Chain, Evaluation
from jaxmfgp._posterior.predictive import in_chunks
from jaxmfgp._runtime import programs


class Below(NamedTuple):
    """All are empty for a level without parents."""

    moments: tuple[Moments, ...] = ()  # of each parent
    evaluations: tuple[Evaluation, ...] = ()  # of each level under it, `solved`
    derivatives: tuple[Derivatives, ...] = ()  # of those evaluations, if the level has gradients

    @classmethod
    def joined(cls, parents: Sequence["Below"]) -> "Below":
        return cls(*(sum(parts, ()) for parts in zip(*parents, strict=True)))


def below(levels: Chain, upper: LevelData, is_undone: bool) -> Below:
    """The posterior of the top one of `levels` at the observations of the `upper` level.

    `is_undone` says whether that level undoes its output transform.
    """
    rows, is_observed = upper.rows(), upper.slots() >= 0
    padded = programs.run(at_padded, levels, rows.x, rows.derivatives, is_undone)
    mean, covariance = jax.device_get(padded.moments[0])
    moments = Moments(mean[is_observed], covariance[np.ix_(is_observed, is_observed)])
    return padded._replace(moments=(moments,))


def marginals_below(levels: Chain, upper: LevelData, is_undone: bool) -> Below:
    """Like `below`, but with only the variances, so that time and memory are linear in the rows."""
    return Below((Moments(*in_chunks(_marginals, levels, upper.x, is_undone)),))


def _marginals(levels: Chain, x: Points, is_undone: Array) -> tuple[Vector, Vector]:
    top = cokriging.predict(levels, x).evaluations[-1]
    return cokriging.as_taken(levels[-1].output, top, is_undone)[:2]


def at_padded(levels: Chain, x: Points, derivatives: Derivatives | None, is_undone: Array) -> Below:
    """The compiled part of `below`. A small diagonal makes up for rounding in the covariance."""
    output, solve = levels[-1].output, partial(cokriging.solved, levels)

    def evaluate(points: Points) -> Sequence[Evaluation]:
        return cokriging.predict(levels, points).evaluations

    def mean(at: Sequence[Evaluation]) -> Vector:
        return cokriging.as_taken(output, at[-1], is_undone).mean

    def between(a: Sequence[Evaluation], b: Sequence[Evaluation]) -> Array:
        latent = cokriging.covariance(levels, a, b)
        return cokriging.level_below(output, (a[-1], b[-1]), [is_undone] * 2, latent).covariance

    right = evaluate(x), derivatives and derivatives.through(evaluate)
    left = solve(right[0]), right[1] and right[1].through(solve)
    covariance = observed_pairs(between, left, right)
    slope = cokriging.as_taken(output, right[0][-1], is_undone).slope
    prior = _prior(levels, right[0]) * slope**2
    if derivatives is not None:
        per_length = sum((level.draws["length_scales"] ** -2).mean(0) for level in levels)
        prior = jnp.append(prior, prior.mean() * derivatives.tangents @ per_length)
    covariance = (covariance + covariance.T) / 2 + jnp.diag(ROUNDOFF * prior)
    by_level = () if left[1] is None else tuple(map(Derivatives, *left[1]))
    return Below((Moments(observed(mean, *right), covariance),), left[0], by_level)


def _prior(levels: Chain, evaluations: Sequence[Evaluation]) -> Vector:
    """About the top level's variance before any data, which its rounding errors scale with."""
    variances: list[Vector] = []
    for level, at in zip(levels, evaluations, strict=True):
        variance = jnp.full(len(at.x), level.covariance.signal_variance(level.draws).mean())
        for rho, parent in zip(at.rho, level.parents_in(variances), strict=True):
            variance += (rho**2).mean(0) * parent
        variances.append(variance)
    return variances[-1]
