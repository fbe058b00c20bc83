"""A model of one output as named arrays and a header, as `docs/file-format.md` defines them."""

import copyreg
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmfgp._data.checks import finite
from jaxmfgp._data.columns import Outputs
from jaxmfgp._data.dataset import dataset_of
from jaxmfgp._data.functions import as_given, differentiable, evaluate
from jaxmfgp._data.inputs.input import Input
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.level import Level, Priors
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import STRUCTURE_OPTIONS, TRANSFORM_NAMES, Settings
from jaxmfgp._data.preparing import prepared, transform_name
from jaxmfgp._data.records import from_plain, to_plain
from jaxmfgp._data.scalars import choice, integer
from jaxmfgp._estimation.search import Report, Start
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel, stacked
from jaxmfgp._math.bases import BASES
from jaxmfgp._math.kernels import KERNELS, kernel_name
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Values
from jaxmfgp._migrations.models import migrated
from jaxmfgp._model.saving.archive import Arrays, RefusalError, header_of, with_header
from jaxmfgp._model.state import State, declarations
from jaxmfgp._runtime.machine import check_memory, check_not_forked, is_forked
from jaxmfgp._runtime.threads import float64
from jaxmfgp._solvers.choice import SOLVERS

# The functions that a level has, and the library's own of each kind, which are saved by name.
_ROLES: dict[str, Mapping[str, Any]] = {"kernel": KERNELS, "trend": BASES, "scaling": BASES}


def to_arrays(state: State) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for index, level in enumerate(state.fitted):
        description, params, draws = level.description, level.params, level.draws
        members = {name: getattr(description.data.observed, name) for name in ("x", "z", "noise")}
        if (gradients := description.data.observed.gradients) is not None:
            members |= {"gradients": gradients.values, "gradient_noise": gradients.noise}
        probes = {role: _probe(description, params, role) for role in _users_functions(description)}
        folders: dict[str, Mapping[str, Any]] = {"params": params, "draws": draws, "probe": probes}
        for folder, values in (folders | {"solver": description.solver.arrays()}).items():
            members |= {f"{folder}/{name}": value for name, value in values.items()}
        arrays |= {f"level{index}/{k}": np.asarray(v) for k, v in members.items() if v is not None}
    header = {
        "inputs": to_plain(state.inputs.each),
        "has_input_names": state.inputs.are_named,
        "output_name": state.output_name,
        "lacking_inputs": [*state.inputs.lacking.items()],
        "settings": asdict(state.settings),
        "levels": [*map(_level_header, state.fitted)],
        "log_likelihood": state.log_likelihood(),
        "reports": [report._asdict() for report in state.reports],
        "warnings": state.warnings,
    }
    return with_header(header, arrays)


def from_arrays(saved: Arrays, functions: Mapping[str, Any]) -> State:
    header, arrays = migrated(header_of(saved), saved)
    entries, settings = header["levels"], Settings(**header["settings"])
    given = []
    for k, entry in enumerate(entries):
        own = _folder(arrays, f"level{k}")
        options = {role: entry[role] or _given(functions, role, k, len(entries)) for role in _ROLES}
        options |= {name: entry["options"].get(name) for name in STRUCTURE_OPTIONS}
        if entry["options"]["is_kernel_open"]:
            options["kernel"] = None
        options |= {name: own.get(name) for name in ("gradients", "gradient_noise")}
        noise, priors = own["noise"] if entry["known_noise"] else None, Priors(**entry["priors"])
        given.append(Level(own["x"], own["z"], noise=noise, priors=priors, **options))
    inputs = _inputs(header)
    dataset = dataset_of(given, inputs, Outputs(1, None), {}, settings.ordered, is_coded=True)
    reports = iter([_report(**entry) for entry in header["reports"]])
    top = stacked(
        _fitted(observed, entry, _folder(arrays, f"level{k}"), next(reports, None))
        for k, (observed, entry) in enumerate(zip(dataset.of_output(0), entries, strict=True))
    )
    warnings, value = tuple(header["warnings"]), float(header["log_likelihood"])
    output = None if header["output_name"] is None else str(header["output_name"])
    return State(top, output, settings, next(reports, None), warnings, value)


class Forked:
    """Stands for what a forked process cannot unpickle, and raises when it is used."""

    def __getattr__(self, name: str) -> None:
        check_not_forked()


def pickled(state: State) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Pickles hold the saved format, so they stay small and outlive changes to these classes."""
    by_level = [_users_functions(level.description) for level in state.fitted]
    return to_arrays(state), {role: [own.get(role) for own in by_level] for role in _ROLES}


def unpickled(arrays: Arrays, functions: Mapping[str, Any]) -> Any:
    """After a fork, a user's functions cannot be checked."""
    # A pool's worker that fails to unpickle its task dies in silence, and the pool then hangs.
    if is_forked() and any(map(any, functions.values())):
        return Forked()
    return from_arrays(arrays, functions)


copyreg.pickle(State, lambda state: (unpickled, pickled(state)))


def _level_header(fitted: FittedLevel) -> dict[str, Any]:
    description, level = fitted.description, fitted.data
    options = {name: getattr(level.options, name) for name in STRUCTURE_OPTIONS}
    return {
        **{
            role: next((name for name, known in _ROLES[role].items() if known is function), None)
            for role, function in _functions(description).items()
        },
        "known_noise": level.noise is not None,
        "priors": asdict(level.priors),
        "options": options | {"is_kernel_open": level.options.kernel is None},
        "output_transform": transform_name(level),
        "transform_constant": level.transform and level.transform.constant.tolist(),
        "bad_rows": level.outliers,
        "model": to_plain(description.model, kernel_name),
        "solver": description.solver.name,
        "merges_replicates": level.merges_replicates,
    }


def _fitted(
    observed: LevelData, entry: Mapping[str, Any], arrays: Arrays, report: Report | None
) -> FittedLevel:
    level = _as_modelled(observed, entry)
    model = from_plain(entry["model"], lambda name: KERNELS[name] if name else level.options.kernel)
    covariance, n_draws = model.covariance, integer("n_draws", model.n_draws)
    if model.is_differentiated and entry["kernel"] is None:
        kernel = differentiable(level.options.kernel, level.index, len(level.inputs))
        covariance = covariance.with_kernel(kernel)
    space = declarations(level, covariance)
    params = space.checked(_folder(arrays, "params").__getitem__)
    draws = space.checked(_folder(arrays, "draws").__getitem__, (n_draws,))
    solver = SOLVERS[entry["solver"]].restored(_folder(arrays, "solver"), level)
    level = solver.adapted(level, covariance)[0]
    rows, matrices = solver.support_size(level), max(2 * n_draws, 10)
    check_memory(f"Level {level.index}", rows, matrices, "use a larger machine")
    description = Description(**vars(model) | {"covariance": covariance}, data=level, solver=solver)
    for role in (role for role in _ROLES if entry[role] is None):
        saved, now = arrays[f"probe/{role}"], _probe(description, params, role)
        if saved.shape != now.shape or not np.allclose(now, saved, rtol=1e-7, atol=1e-12):
            raise RefusalError(
                f"the {role} passed for level {level.index} differs from the one that the "
                "model was fitted with; pass the same function."
            )
    return FittedLevel(description, params, draws, report)


def _as_modelled(level: LevelData, entry: Mapping[str, Any]) -> LevelData:
    transform, outliers = entry["output_transform"], entry["bad_rows"]
    choice("output_transform", transform, ["none", *TRANSFORM_NAMES])
    if any(integer("A bad row", row, 0) >= len(level) for row in outliers):
        raise ValueError("it lists bad rows that it does not have")
    if any(not np.isin(level.x[:, i], range(count)).all() for i, count in level.categories.items()):
        raise ValueError("it holds categories that it does not list")
    merges = bool(entry["merges_replicates"])
    kept = None
    if transform != "none":
        kept = OutputTransform.of(transform, finite("A transform", entry["transform_constant"]))
    return prepared(replace(level, merges_replicates=merges), transform, outliers, kept)


def _folder(arrays: Arrays, name: str) -> dict[str, np.ndarray]:
    prefix = f"{name}/"
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def _functions(description: Description) -> dict[str, Any]:
    return {"kernel": description.covariance.stationary.kernel, **vars(description.data.bases)}


def _users_functions(description: Description) -> dict[str, Any]:
    functions = _functions(description).items()
    return {role: as_given(f) for role, f in functions if f not in _ROLES[role].values()}


def _inputs(header: Mapping[str, Any]) -> Inputs:
    each = from_plain(header["inputs"])
    lacking = {integer("A level", k, 0): tuple(own) for k, own in header["lacking_inputs"]}
    inputs = Inputs(each, bool(header["has_input_names"]), lacking)
    are_sound = all(isinstance(own, Input) and isinstance(own.name, str) for own in inputs)
    if not are_sound or not {i for own in lacking.values() for i in own} <= {*range(len(inputs))}:
        raise ValueError("its names do not match its inputs")
    return inputs


def _given(functions: Mapping[str, Any], role: str, level: int, n_levels: int) -> Any:
    function = functions[role]
    if isinstance(function, list | tuple):
        function = function[level] if len(function) == n_levels else None
    if not callable(function):
        raise RefusalError(
            f"level {level} was fitted with a {role} function of your own, and files hold no code; "
            f"pass it again, as load(path, {role}=function) or in a list with one entry per level."
        )
    return function


def _probe(description: Description, params: Values, role: str) -> np.ndarray:
    """A user's function at a few rows, by which to recognise it."""
    level, function = description.data, _functions(description)[role]
    x = level.x[np.linspace(0, len(level) - 1, 8).astype(int)]
    if role != "kernel":
        return evaluate(function, x)
    with float64():
        x, scales = jnp.asarray(x), jnp.asarray(params["length_scales"])
        return np.asarray(function(x, jnp.vstack([x, x + scales[None] / 2]), scales))


def _report(at_bounds: Any, starts: Any, em_history: Any, **plain: Any) -> Report:
    outcomes = tuple(Start(*start) for start in starts)
    return Report(
        at_bounds=(*map(tuple, at_bounds),), starts=outcomes, em_history=(*em_history,), **plain
    )
