"""Grow a chain, level by level, from data and parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmfgp._core import conditioning
from jaxmfgp._core.chain import Layer, Passage
from jaxmfgp._core.types import Moments, Params
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._errors import FitError
from jaxmfgp._estimation import sparse
from jaxmfgp._runtime import programs, threads
from jaxmfgp._runtime.padding import bucket, padded
from jaxmfgp._runtime.precision import float64


class Footing(NamedTuple):
    """What a level stands on: the chain below, and its moments at the level's inputs."""

    layers: tuple[Layer, ...] = ()
    below: Moments | None = None
    anchors: tuple[Passage, ...] = ()


def footing(layers: tuple[Layer, ...], level: LevelData) -> Footing:
    if not layers:
        return Footing()
    n = len(level)
    with float64():
        x = padded(level.x, bucket(n), repeat=True)
        moments, anchors = programs.compiled(conditioning.anchor)(layers, x)
    mean, covariance = jax.device_get(moments)
    return Footing(layers, Moments(mean[:n], covariance[:n, :n]), anchors)


def extend(
    base: Footing,
    level: LevelData,
    draws: Params,
    *,
    integrate_trend: bool,
    inducing: np.ndarray | None = None,
) -> tuple[tuple[Layer, ...], float]:
    """The chain with this level on top, and the level's log-likelihood at the first draw."""
    with threads.sized_for(len(level)):
        if level.index == 0 and inducing is not None:
            layer, values = sparse.condition(level, first(draws), inducing, integrate_trend)
        else:
            program = programs.compiled(conditioning.condition)
            layer, values = program(level.form, draws, level.rows(base.below), integrate_trend)
        values = np.ravel(np.asarray(values))
    if not np.isfinite(values).all():
        raise FitError(
            f"The covariance of level {level.index} is not positive definite at these parameters; "
            "allow more noise, or use a positive definite kernel."
        )
    return (*base.layers, layer._replace(anchors=base.anchors)), float(values[0])


def build(
    levels: Sequence[LevelData],
    draws: Sequence[Params],
    *,
    integrate_trend: bool,
    inducing: np.ndarray | None,
) -> tuple[tuple[Layer, ...], float]:
    """The whole chain, and the sum of the levels' log-likelihoods."""
    layers: tuple[Layer, ...] = ()
    total = 0.0
    for level, own in zip(levels, draws, strict=True):
        base = footing(layers, level)
        layers, value = extend(base, level, own, integrate_trend=integrate_trend, inducing=inducing)
        total += value
    return layers, total


def with_known_trend(layer: Layer) -> Layer:
    """The layer as if its estimated trend were exact."""
    restorer = np.array(layer.restorer)
    restorer[:, restorer.shape[1] - layer.params.trend_coefs.shape[1] :] = 0.0
    return layer._replace(restorer=restorer)


def as_draws(params: Params) -> Params:
    return Params(*(np.asarray(field)[None] for field in params))


def first(draws: Params) -> Params:
    return Params(*(np.asarray(field[0]) for field in draws))
