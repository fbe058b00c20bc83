"""Between a model's state and `Params`: its point estimates, and a state at given ones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._data.checks import aligned, per_input
from jaxmfgp._data.dataset import as_levels, checked_dataset, checked_noise, with_outputs
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import LevelData, transform_name
from jaxmfgp._data.names import listed
from jaxmfgp._data.options import Settings
from jaxmfgp._fitting.describing import describe_feasible
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel, stacked
from jaxmfgp._math.kernels import gaussian, name_or_function
from jaxmfgp._math.types import Params, as_draws
from jaxmfgp._model.state import State, declarations, further_parameters


class _Note(NamedTuple):
    output_transform: str = "none"
    kernel: str | None = None  # one that the preset chose
    inexpressible: tuple[str, ...] = ()  # further parameters by name, and what was done to the rows


class FittedParams(Params):
    """`Params` that describe their level only together with something else that the fit chose.

    `from_params` reads the note, so that it never builds another model from them in silence.
    """

    note = _Note()

    def _replace(self, **fields: Any) -> "FittedParams":  # type: ignore[override]
        return _noted(Params(*self)._replace(**fields), self.note)

    def __repr__(self) -> str:
        return repr(Params(*self))


def public_params(fitted: FittedLevel) -> Params:
    """A level's point estimate, with a known noise in the place of the estimated one."""
    point, level, kernel = fitted.params, fitted.data, fitted.kernel
    is_found = level.is_kernel_open and kernel is not gaussian
    has = further_parameters(fitted)
    has += ["bad rows left out"] * bool(level.outliers)
    has += ["copied rows counted once"] * bool(level.replicates and level.observed.has_copied_rows)
    note = _Note(transform_name(level), name_or_function(kernel) if is_found else None, tuple(has))
    noise = level.observed.noise
    point = point if noise is None else point | {"noise_variance": noise}
    params = Params(*(np.array(point[name])[()] for name in Params._fields))
    return params if note == _Note() else _noted(params, note)


def at_params(
    levels: Sequence[Any], params: Sequence[Params], *, ordered: bool, **shared: Any
) -> State:
    given = as_levels(levels)
    settings = Settings(ordered=ordered, inference="plugin", approximation="exact")
    dataset = checked_dataset(given, ordered=ordered, **shared)
    if dataset.outputs.size > 1:
        raise ValueError("from_params takes one output; pass z as (n,), and make a model for each.")
    if isinstance(params, Params) or len(params) != len(given):
        raise ValueError(f"Pass a list of {len(given)} Params, one per level.")
    observed, names = dataset.of_output(0)
    noisy = [*map(_with_noise_of, params, given, observed)]
    descriptions = describe_feasible(with_outputs(noisy, [lv.z for lv in noisy]), settings)
    if any(description.free or description.undecided for description in descriptions):
        raise ValueError(
            "Params has no fields for warps, a nonlinear link, roughness or varying noise, and "
            "categories, bad rows and output_transform='auto' need a fit; do without those."
        )
    if any(description.covariance.gradient_noise for description in descriptions):
        raise ValueError(
            "Params has no field for the noise of gradients; give it, as in "
            "Level(x, z, gradients=g, gradient_noise=0)."
        )
    fitted = []
    for description, p in zip(descriptions, params, strict=True):
        _check_same_model(p, description)
        p = p._replace(length_scales=per_input("length_scales", p.length_scales, names.inputs))
        p = p if description.data.noise is None else p._replace(noise_variance=0.0)
        point = declarations(description.data, description.covariance).checked(partial(getattr, p))
        fitted.append(FittedLevel(description, point, as_draws(point)))
    return State(stacked(fitted), names, settings)


def _noted(params: Params, note: _Note) -> FittedParams:
    noted = FittedParams(*params)
    noted.note = note
    return noted


def _check_same_model(params: Params, description: Description) -> None:
    note, index = getattr(params, "note", _Note()), description.data.index
    origin = f"The params of level {index} come from a fit with"
    if note.inexpressible:
        raise ValueError(
            f"{origin} {listed(note.inexpressible)}, which Params cannot express, so they would "
            "give another model. Keep that model with save or pickle, or add rows to it with "
            "update(refit=False)."
        )
    if note.output_transform not in ("none", transform_name(description.data)):
        raise ValueError(
            f"{origin} output_transform={note.output_transform!r}, and are on that scale; pass "
            f"the level as Level(x, z, output_transform={note.output_transform!r})."
        )
    if note.kernel not in (None, name_or_function(description.covariance.stationary.kernel)):
        raise ValueError(
            f"{origin} the {note.kernel} kernel; pass the level as "
            f"Level(x, z, kernel={note.kernel!r})."
        )


def _with_noise_of(params: Params, given: Level, level: LevelData) -> LevelData:
    """The level with the noise of its `Params`.

    A single variance counts as an estimate, which `update` may revise. One per row counts as known.
    """
    if level.noise is None and not np.ndim(params.noise_variance):
        return level
    *_, noise = aligned({"x": given.x, "z": given.z, "noise_variance": params.noise_variance})
    return replace(level, noise=checked_noise(f"level {level.index}", noise, len(level)))
