"""Between a model's state and `Params`: its point estimates, and a state at given ones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxmfgp._checks.labels import aligned, per_input
from jaxmfgp._data import checks
from jaxmfgp._data.dataset import as_levels, checked_dataset, checked_noise
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._fitting.feasibility import describe_feasible
from jaxmfgp._fitting.fitted_level import LevelEstimate
from jaxmfgp._math.types import Params, as_draws
from jaxmfgp._model.state import State, declarations


def public_params(state: State, index: int) -> Params:
    """A level's point estimate, with a known noise in the place of the estimated one."""
    point, noise = state.estimates[index].params, state.levels[index].observed.noise
    point = point if noise is None else point | {"noise_variance": noise}
    return Params(*(np.array(point[name])[()] for name in Params._fields))


def at_params(levels: Sequence[Any], params: Sequence[Params], **shared: Any) -> State:
    given = as_levels(levels)
    dataset, settings = checked_dataset(given, **shared), Settings(inference="plugin")
    if dataset.outputs.size > 1:
        raise ValueError("from_params takes one output; pass z as (n,), and make a model for each.")
    if isinstance(params, Params) or len(params) != len(given):
        raise ValueError(f"Pass a list of {len(given)} Params, one per level.")
    observed, names = dataset.of_output(0)
    noisy = [*map(_with_noise_of, params, given, observed)]
    settings = replace(settings, approximation="exact")
    descriptions = describe_feasible(checks.with_outputs(noisy, [lv.z for lv in noisy]), settings)
    if any(description.free or description.undecided for description in descriptions):
        raise ValueError(
            "Params has no fields for warps, a nonlinear link, roughness or varying noise, and "
            "categories, bad rows and output_transform='auto' need a fit; do without those."
        )
    estimates = []
    for description, p in zip(descriptions, params, strict=True):
        p = p._replace(length_scales=per_input("length_scales", p.length_scales, names.inputs))
        p = p if description.data.noise is None else p._replace(noise_variance=0.0)
        point = declarations(description.data, description.covariance).checked(partial(getattr, p))
        estimates.append(LevelEstimate(description, point, as_draws(point)))
    return State(tuple(estimates), names, settings)


def _with_noise_of(params: Params, given: Level, level: LevelData) -> LevelData:
    """One noise variance is a parameter, which `update` may estimate again; one per row is data."""
    if level.noise is None and not np.ndim(params.noise_variance):
        return level
    *_, noise = aligned({"x": given.x, "z": given.z, "noise_variance": params.noise_variance})
    return replace(level, noise=checked_noise(f"level {level.index}", noise, len(level)))
