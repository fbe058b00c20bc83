"""Add rows to a model's state."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmfgp._checks.arrays import vector
from jaxmfgp._core.posterior import level_index
from jaxmfgp._data import checks
from jaxmfgp._data.level import described
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._estimation import sparse
from jaxmfgp._estimation.feasibility import check_feasible
from jaxmfgp._model.state import State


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
    indices = np.array(
        [level_index(k, len(state.levels)) for k in np.resize(level, len(z)).tolist()]
    )
    known = None if noise is None else checks.checked_noise("the new rows", noise, len(z))
    grown = []
    for old in state.levels:
        mine = indices == old.index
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
