"""Make a model's state without fitting: from given parameters, or from another with more rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmfgp._checks.arrays import finite, vector
from jaxmfgp._core.posterior import level_index
from jaxmfgp._core.types import Params
from jaxmfgp._data import checks
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import sparse
from jaxmfgp._estimation.feasibility import check_feasible
from jaxmfgp._estimation.layers import as_draws
from jaxmfgp._estimation.pipeline import Estimate
from jaxmfgp._model.state import State


def described(level: LevelData) -> Level:
    """The `Level` that gives this data, with views that cannot change it."""
    x, z = (np.broadcast_to(array, array.shape) for array in (level.x, level.z))
    noise = "estimate" if level.noise is None else level.noise.copy()[()]
    return Level(x, z, noise=noise, priors=level.priors, **vars(level.form))


def with_known_noise(params: Params, level: LevelData) -> Params:
    noise = params.noise_variance if level.noise is None else level.noise
    return Params(*(np.array(field)[()] for field in params._replace(noise_variance=noise)))


def at_params(levels: Sequence[Any], params: Sequence[Params], **shared: Any) -> State:
    data, names = checks.checked_levels(levels, **shared)
    if isinstance(params, Params) or len(params) != len(data):
        raise ValueError(f"Pass a list of {len(data)} Params, one per level.")
    # One noise variance is a parameter, which `update` may estimate again; one per row is data.
    noisy = [
        replace(described(level), noise=p.noise_variance)
        if level.noise is not None or np.ndim(p.noise_variance)
        else described(level)
        for level, p in zip(data, params, strict=True)
    ]
    data, _ = checks.checked_levels(noisy)
    settings = Settings(inference="plugin", approximation="exact")
    check_feasible(data, settings)
    points = tuple(
        checked_params(p if level.noise is None else p._replace(noise_variance=0.0), level)
        for level, p in zip(data, params, strict=True)
    )
    return State(data, names, settings, Estimate(points, tuple(map(as_draws, points))))


def checked_params(params: Params, level: LevelData, leading: tuple[int, ...] = ()) -> Params:
    sizes = len(level.span), len(level.trend.whitener), len(level.scaling.whitener)
    shapes = Params((sizes[0],), (), (), (sizes[1],), (sizes[2],))
    fields = []
    for name, value, shape in zip(Params._fields, params, shapes, strict=True):
        fields.append(finite(f"{name} of level {level.index}", value))
        if fields[-1].shape != leading + shape:
            raise ValueError(
                f"{name} of level {level.index} has shape {fields[-1].shape}; "
                f"its data and bases need {leading + shape}."
            )
    params = Params(*fields)
    if (
        min(params.length_scales.min(), params.variance.min()) <= 0
        or params.noise_variance.min() < 0
    ):
        raise ValueError(
            f"Level {level.index} needs length scales and a variance above 0, and noise >= 0."
        )
    return params


def with_rows(state: State, x: Any, z: Any, level: Any, noise: Any) -> State:
    """The state with more rows and the same parameters."""
    width = len(state.levels[0].span)
    z = np.atleast_1d(z) if np.ndim(z) == 0 else z
    if np.ndim(x) < 2 and len(z) == 1 and np.size(x) == width:  # one point
        x = x.to_frame().T if hasattr(x, "to_frame") and width > 1 else np.reshape(x, (1, width))
        z = np.asarray(z)
    x, z = checks.checked_rows("the new rows", x, z, state.names.inputs, width)
    if np.ndim(level):
        vector("level", level, len(z))
    places = np.array(
        [level_index(k, len(state.levels)) for k in np.resize(level, len(z)).tolist()]
    )
    known = None if noise is None else checks.checked_noise("the new rows", noise, len(z))
    grown = []
    for old in state.levels:
        mine = places == old.index
        new = replace(described(old), x=np.vstack([old.x, x[mine]]), z=np.append(old.z, z[mine]))
        if mine.any():
            variances = None if known is None else np.broadcast_to(known, len(z))[mine]
            new = replace(new, noise=_grown_noise(old, variances))
        grown.append(new)
    levels, _ = checks.checked_levels(grown)
    settings = state.settings
    if state.estimate.inducing is None and sparse.is_used(levels[0], settings):
        settings = replace(settings, approximation="exact")  # a few more rows must not switch it
    check_feasible(levels, settings)
    estimate = replace(state.estimate, log_likelihood=None, reports=())
    return State(levels, state.names, settings, estimate)


def _grown_noise(level: LevelData, variances: np.ndarray | None) -> Any:
    if level.noise is None:
        if variances is not None:
            raise ValueError(
                f"Level {level.index} estimates its noise; add its rows without noise=."
            )
        return "estimate"
    if variances is None:
        if level.noise.ndim:
            raise ValueError(f"Level {level.index} has a noise variance per row; pass noise= too.")
        return level.noise
    return np.append(level.known_noise, variances)
