"""Add rows to a model's state."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxmfgp._checks.arrays import vector
from jaxmfgp._checks.labels import aligned, per_input
from jaxmfgp._data import checks
from jaxmfgp._data.level import described
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.preparation import prepared, transform_name
from jaxmfgp._fitting.feasibility import check_feasible
from jaxmfgp._model.state import State
from jaxmfgp._posterior.posterior import level_index
from jaxmfgp._solvers import inducing as sparse


def with_rows(
    state: State, x: Any, z: Any, level: Any, noise: Any, *, keep_structure: bool
) -> State:
    """The state with more rows and the same parameters; its transforms and bad rows may stay."""
    width = len(state.levels[0].span)
    z = np.atleast_1d(z) if np.ndim(z) == 0 else z
    highest = max((level_index(k, len(state.levels)) for k in np.ravel(level).tolist()), default=0)
    used = state.names.used(highest, width)
    if np.ndim(x) < 2 and len(z) == 1 and np.size(x) in (width, len(used)):  # one point
        own = range(width) if np.size(x) == width else used
        names = [*map(state.names.of_input, own)]
        is_named = isinstance(x, Mapping) or (state.names.inputs and len(own) > 1)
        x, z = (
            np.array(per_input("x", x, names if is_named else None), dtype=object).reshape(1, -1),
            np.asarray(z),
        )
    else:
        *_, level, noise = aligned({"x": x, "z": z, "level": level, "noise": noise})
    x, z = checks.checked_rows("the new rows", x, z, state.names, width, highest)
    indices = level_of_each(level, len(z), len(state.levels))
    known = None if noise is None else checks.checked_noise("the new rows", noise, len(z))
    grown = []
    for old in (level.observed for level in state.levels):
        mine = indices == old.index
        new = replace(
            described(old), x=np.vstack([old.x, x[mine] * old.uses]), z=np.append(old.z, z[mine])
        )
        if mine.any():
            variances = None if known is None else np.broadcast_to(known, len(z))[mine]
            new = replace(new, noise=_grown_noise(old, variances))
        grown.append(new)
    levels = checks.from_coded(grown, state.names, state.settings.preset)
    levels = tuple(map(partial(_continued, keep_structure), levels, state.levels))
    settings = state.settings
    if state.estimate.inducing is None and sparse.is_used(levels[0], settings):
        settings = replace(settings, approximation="exact")  # a few more rows must not switch it
    check_feasible(levels, settings)
    estimate = replace(state.estimate, log_likelihood=None, reports=())
    return State(levels, state.names, settings, estimate)


def level_of_each(level: Any, rows: int, count: int) -> np.ndarray:
    if np.ndim(level):
        vector("level", level, rows)
    return np.array([level_index(k, count) for k in np.resize(level, rows).tolist()])


def _continued(keep_structure: bool, new: LevelData, old: LevelData) -> LevelData:
    """`described` lost whether the kernel was left open, and the one that was found."""
    observed = replace(new.observed, requested=old.requested)
    kept = old if keep_structure else new
    return prepared(observed, transform_name(kept), kept.bad_rows)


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
