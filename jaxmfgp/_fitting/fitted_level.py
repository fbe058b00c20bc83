"""Grow a chain, level by level, from data and parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmfgp._covariance.glue import covariance_of
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._errors import FitError
from jaxmfgp._math.types import Moments, Values
from jaxmfgp._posterior.below import below as posterior_below
from jaxmfgp._posterior.chain import Chain, Evaluation, LevelPosterior
from jaxmfgp._runtime import programs
from jaxmfgp._solvers import exact as conditioning
from jaxmfgp._solvers import inducing as sparse


class Below(NamedTuple):
    """The chain below a level, and its posterior at that level's inputs."""

    layers: Chain = ()
    moments: Moments | None = None
    evaluations: tuple[Evaluation, ...] = ()


def below(level: LevelData, layers: Chain) -> Below:
    if not layers:
        return Below()
    return Below(layers, *posterior_below(layers, level.x))


def extend(
    base: Below,
    level: LevelData,
    draws: Values,
    *,
    integrate_trend: bool,
    inducing: np.ndarray | None = None,
) -> tuple[Chain, float]:
    """The chain with this level on top, and the level's log-likelihood at the first draw."""
    if level.index == 0 and inducing is not None:
        layer, values = sparse.condition(level, first(draws), inducing, integrate_trend)
    else:
        arguments = (
            covariance_of(level),
            level.bases,
            draws,
            level.rows(base.moments),
            integrate_trend,
        )
        layer, values = programs.run(conditioning.condition, *arguments, rows=len(level))
    values = np.ravel(np.asarray(values))
    if not np.isfinite(values).all():
        raise FitError(
            f"The covariance of level {level.index} is not positive definite at these parameters; "
            "allow more noise, or use a positive definite kernel."
        )
    # A shared program hands back the copy of a user's function that it was compiled with.
    layer = completed(
        layer._replace(covariance=covariance_of(level), bases=level.bases), level, base.evaluations
    )
    return (*base.layers, layer), float(values[0]) + level.log_jacobian


def completed(
    layer: LevelPosterior, level: LevelData, support_below: tuple[Evaluation, ...]
) -> LevelPosterior:
    known_noise = np.array(level.known_noise.mean())
    inputs = level.uses * 1.0 if level.lacking else None
    return layer._replace(
        support_below=support_below, output=level.transform, known_noise=known_noise, inputs=inputs
    )


def build(
    levels: Sequence[LevelData],
    draws: Sequence[Values],
    *,
    integrate_trend: bool,
    inducing: np.ndarray | None,
) -> tuple[Chain, float]:
    """The whole chain, and the sum of the levels' log-likelihoods."""
    layers: Chain = ()
    total = 0.0
    for level, own in zip(levels, draws, strict=True):
        base = below(level, layers)
        layers, value = extend(base, level, own, integrate_trend=integrate_trend, inducing=inducing)
        total += value
    return layers, total


def with_known_trend(layer: LevelPosterior) -> LevelPosterior:
    """The layer as if its estimated trend were exact."""
    correction = np.array(layer.correction)
    correction[:, correction.shape[1] - layer.draws["trend_coefs"].shape[1] :] = 0.0
    return layer._replace(correction=correction)


def as_draws(params: Values) -> Values:
    return {name: np.asarray(value)[None] for name, value in params.items()}


def first(draws: Values) -> Values:
    return {name: np.asarray(np.asarray(value)[0]) for name, value in draws.items()}
