"""Make a model's state from given parameters, without a fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxmfgp._checks.labels import aligned, per_input
from jaxmfgp._data import checks
from jaxmfgp._data.level import described
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation.estimate import Estimate
from jaxmfgp._fitting.feasibility import check_feasible
from jaxmfgp._fitting.fitted_level import as_draws
from jaxmfgp._math.types import Params
from jaxmfgp._model.state import State, declarations


def at_params(levels: Sequence[Any], params: Sequence[Params], **shared: Any) -> State:
    data, names = checks.checked_levels(levels, **shared)
    if data[0].is_structured:
        raise ValueError(
            "Params has no fields for warps, a nonlinear link, roughness or varying noise, and "
            "categories, bad rows and output_transform='auto' need a fit; do without those."
        )
    if isinstance(params, Params) or len(params) != len(data):
        raise ValueError(f"Pass a list of {len(data)} Params, one per level.")
    params = [
        p._replace(
            length_scales=per_input("length_scales", p.length_scales, names.inputs),
            noise_variance=aligned({"x": own.x, "z": own.z, "noise_variance": p.noise_variance})[2],
        )
        for own, p in zip(checks.as_levels(levels), params, strict=True)
    ]
    # One noise variance is a parameter, which `update` may estimate again; one per row is data.
    noisy = [
        replace(described(level), noise=p.noise_variance)
        if level.noise is not None or np.ndim(p.noise_variance)
        else described(level)
        for level, p in zip(data, params, strict=True)
    ]
    data = checks.from_coded(noisy, names, None)
    settings = Settings(inference="plugin", approximation="exact")
    check_feasible(data, settings)
    estimated = [
        p if level.noise is None else p._replace(noise_variance=0.0)
        for level, p in zip(data, params, strict=True)
    ]
    points = tuple(
        declarations(level).checked(partial(getattr, p))
        for level, p in zip(data, estimated, strict=True)
    )
    return State(data, names, settings, Estimate(points, tuple(map(as_draws, points))))
