"""Between a model's state and `Params`: its point estimates, and a state at given ones."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmfgp._data.checks import aligned, per_input
from jaxmfgp._data.columns import inputs_of, outputs_of
from jaxmfgp._data.dataset import (
    as_levels,
    checked_noise,
    dataset_of,
    with_outputs,
)
from jaxmfgp._data.inputs.input import Input
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._data.preparing import prepared, transform_name
from jaxmfgp._data.records import from_plain, to_plain
from jaxmfgp._fitting.describing import describe_feasible
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel, stacked
from jaxmfgp._math.kernels import gaussian, kernel_name
from jaxmfgp._math.types import Params, as_draws
from jaxmfgp._model.state import State, declarations

_CUSTOM = "custom"


def public_params(fitted: FittedLevel) -> Params:
    """A level's point estimate, with a known noise in the place of the estimated one."""
    level, description = fitted.data, fitted.description
    point = {name: np.array(value)[()] for name, value in fitted.params.items()}
    if level.observed.noise is not None:
        point["noise_variance"] = np.array(level.observed.noise)[()]
    kernel = description.covariance.stationary.likeliest_kernel(fitted.params)
    params = Params(*map(point.pop, Params._fields))._replace(
        kernel=kernel_name(kernel) or _CUSTOM,
        output_transform=transform_name(level),
        bad_rows=level.outliers,
    )
    if not (point or level.merges_replicates or level.outliers) and _are_real(level.inputs):
        return params
    record = {
        "level": to_plain(description.model, kernel_name),
        "inputs": to_plain(level.inputs.each),
    }
    return params._replace(further=point, model=record)


def at_params(
    levels: Sequence[Any], params: Sequence[Params], *, ordered: bool, **shared: Any
) -> State:
    given = as_levels(levels)
    if isinstance(params, Params) or len(params) != len(given):
        raise ValueError(f"Pass a list of {len(given)} Params, one per level.")
    if (outputs := outputs_of(given)).size > 1:
        raise ValueError("from_params takes one output; pass z as (n,), and make a model for each.")
    inputs = _inputs_for(given, params[-1], ordered=ordered)
    given = [
        _with_choices_of(p, level, shared["kernel"]) for p, level in zip(params, given, strict=True)
    ]
    dataset = dataset_of(given, inputs, outputs, shared, ordered)
    noisy = [*map(_with_noise_of, params, given, dataset.of_output(0))]
    settings = Settings(preset=None, ordered=ordered, inference="plugin", approximation="exact")
    descriptions = describe_feasible(with_outputs(noisy, [lv.z for lv in noisy]), settings)
    return State(stacked(map(_at, params, descriptions)), dataset.output_name(0), settings)


def _are_real(inputs: Inputs) -> bool:
    return all(type(own) is Input for own in inputs)


def _inputs_for(given: Sequence[Level], top: Params, *, ordered: bool) -> Inputs:
    """Those of the levels, of the kinds that they had in any fit that gave the parameters."""
    inputs = inputs_of([level.x for level in given], None, ordered=ordered)
    fitted = Inputs(from_plain(top.model["inputs"])) if top.model else inputs
    if len(fitted) != len(inputs) or _are_real(fitted):
        return inputs
    return inputs.changed({i: replace(own, name=inputs[i].name) for i, own in enumerate(fitted)})


def _with_choices_of(params: Params, level: Level, kernel: Any) -> Level:
    """The level with the options that its `Params` imply. A kernel that is passed wins."""
    if level.kernel is None and kernel is None:
        if params.kernel == _CUSTOM:
            raise ValueError("These Params are for a kernel of your own; pass it again as kernel=.")
        level = replace(level, kernel=params.kernel)
    if params.output_transform == "none" and params.model is None:
        return level
    if level.output_transform not in (None, "auto", params.output_transform):
        raise ValueError(
            f"These Params are on the scale of output_transform={params.output_transform!r}, but "
            f"their level has {level.output_transform!r}; leave that option out."
        )
    # With a record, `_as_fitted` applies the transform, once the bad rows are out.
    return replace(level, output_transform="auto" if params.model else params.output_transform)


def _at(params: Params, description: Description) -> FittedLevel:
    if params.model is not None:
        description = _as_fitted(description, params, params.model["level"])
    elif description.free or description.undecided or description.covariance.gradient_noise:
        raise ValueError(
            f"The Params of level {description.data.index} hold only the plain model's values. "
            "Warps, a nonlinear link, roughness, a varying noise, categories and bad rows need "
            "those of a fit, and gradients need a gradient_noise."
        )
    level = description.data
    values = params._asdict() | {**params.further}
    values["length_scales"] = per_input(
        "length_scales", params.length_scales, level.inputs.given_names
    )
    if level.noise is not None:
        values["noise_variance"] = 0.0
    point = declarations(level, description.covariance).checked(values.get)
    return FittedLevel(description, point, as_draws(point))


def _as_fitted(plain: Description, params: Params, record: Mapping[str, Any]) -> Description:
    """The plug-in level with the terms of this record, and with the kernel that it has already."""
    level = plain.data.observed
    if any(row >= len(level) for row in params.bad_rows):
        raise ValueError(
            f"The Params of level {level.index} have the bad row {max(params.bad_rows)}, which the "
            "level lacks; pass the rows that were fitted, or params._replace(bad_rows=())."
        )
    level = replace(level, merges_replicates=level.gains_by_merging)
    model = from_plain(record, lambda _: gaussian)
    return replace(
        plain,
        data=prepared(level, params.output_transform, params.bad_rows),
        covariance=model.covariance.with_kernel(plain.covariance.stationary.kernel),
        has_mixture_intervals=model.has_mixture_intervals,
        follows_users_units=model.follows_users_units,
    ).solved_by(plain.solver)


def _with_noise_of(params: Params, given: Level, level: LevelData) -> LevelData:
    """The level with the noise of its `Params`.

    A single variance counts as an estimate, which `update` may revise. One per row counts as known.
    """
    if level.noise is None and not np.ndim(params.noise_variance):
        return level
    *_, noise = aligned({"x": given.x, "z": given.z, "noise_variance": params.noise_variance})
    return replace(level, noise=checked_noise(f"level {level.index}", noise, len(level)))
