"""A model of one output as named arrays and a header, as `docs/file-format.md` defines them."""

import copyreg
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmfgp._covariance import categorical
from jaxmfgp._covariance.covariance import assemble
from jaxmfgp._data.checks import finite, matrix
from jaxmfgp._data.columns import Outputs
from jaxmfgp._data.dataset import dataset_of
from jaxmfgp._data.functions import as_given, evaluate
from jaxmfgp._data.level import Level, Priors
from jaxmfgp._data.level_data import LevelData, prepared, transform_name
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import STRUCTURE_OPTIONS, TRANSFORM_NAMES, Settings
from jaxmfgp._data.scalars import choice, integer
from jaxmfgp._estimation.search import Report, Start
from jaxmfgp._fitting.describing import describe
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel, stacked
from jaxmfgp._math.bases import BASES
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Values
from jaxmfgp._model.saving.archive import Arrays, RefusalError, header_of, migrated, with_header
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
        "input_names": state.names.inputs,
        "output_name": state.names.output,
        "categories": [*state.names.categories.items()],
        "lacking_inputs": [*state.names.lacking.items()],
        "log_ranges": state.names.log_ranges,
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
    names, given = _names(header, matrix("x", arrays["level0/x"]).shape[1]), []
    for k, entry in enumerate(entries):
        own = _folder(arrays, f"level{k}")
        options = {role: entry[role] or _given(functions, role, k, len(entries)) for role in _ROLES}
        options |= {name: entry["options"].get(name) for name in STRUCTURE_OPTIONS}
        options |= {"kernel": None} if entry["options"].get("any_kernel") else {}
        options |= {name: own.get(name) for name in ("gradients", "gradient_noise")}
        noise, priors = own["noise"] if entry["known_noise"] else None, Priors(**entry["priors"])
        given.append(Level(own["x"], own["z"], noise=noise, priors=priors, **options))
    dataset = dataset_of(given, names, Outputs(1, None), {}, settings.ordered, is_coded=True)
    descriptions = describe(dataset.of_output(0)[0], settings)
    reports = iter([_report(**entry) for entry in header["reports"]])
    top = stacked(
        _fitted(asked, entry, _folder(arrays, f"level{k}"), next(reports, None))
        for k, (asked, entry) in enumerate(zip(descriptions, entries, strict=True))
    )
    warnings, value = tuple(header["warnings"]), float(header["log_likelihood"])
    return State(top, names, settings, next(reports, None), warnings, value)


class Forked:
    """Stands for what a forked process cannot unpickle, and raises when it is used."""

    def __getattr__(self, name: str) -> None:
        check_not_forked()


def pickled(state: State) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Pickles hold the saved format, so they stay small and outlive changes to these classes."""
    by_level = [_users_functions(level.description) for level in state.fitted]
    return to_arrays(state), {role: [own.get(role) for own in by_level] for role in _ROLES}


def unpickled(arrays: Arrays, functions: Mapping[str, Any]) -> Any:
    """Pickles name this function. After a fork, a user's functions cannot be checked."""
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
        "options": options | {"any_kernel": level.is_kernel_open},
        "output_transform": transform_name(level),
        "transform_constant": level.transform and level.transform.constant.tolist(),
        "bad_rows": level.outliers,
        "parameters": sorted(fitted.params),
        "solver": description.solver.name,
        "merges_replicates": level.merges_replicates,
        "follows_users_units": description.follows_users_units,
        "mixture_intervals": description.has_mixture_intervals,
    }


def _fitted(
    asked: Description, entry: Mapping[str, Any], arrays: Arrays, report: Report | None
) -> FittedLevel:
    """The file says what the fit chose, which today's rules might not choose again."""
    level = _as_modelled(asked.data.observed, entry)
    kernel = KERNELS[entry["kernel"]] if entry["kernel"] else asked.covariance.stationary.kernel
    covariance = assemble(kernel, {*entry["parameters"], *categorical.parameter_names(level)})
    space, n_draws = declarations(level, covariance), len(arrays["draws/variance"])
    params = space.checked(_folder(arrays, "params").__getitem__)
    draws = space.checked(_folder(arrays, "draws").__getitem__, (n_draws,))
    solver = SOLVERS[entry["solver"]].restored(_folder(arrays, "solver"), level)
    level = solver.adapted(level, covariance)[0]
    rows, matrices = solver.support_size(level), max(2 * n_draws, 10)
    check_memory(f"Level {level.index}", rows, matrices, "use a larger machine")
    description = replace(
        asked,
        data=level,
        covariance=covariance,
        solver=solver,
        n_draws=n_draws,
        has_mixture_intervals=bool(entry["mixture_intervals"]),
        follows_users_units=bool(entry["follows_users_units"]),
    )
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
    merges = bool(entry["merges_replicates"]) and level.noise is None  # else, the solver decides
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


def _names(header: Mapping[str, Any], width: int) -> Names:
    inputs = tuple(map(str, header["input_names"] or ())) or None
    categories, lacking = (
        {integer(key, i, 0): tuple(items) for i, items in header[key]}
        for key in ("categories", "lacking_inputs")
    )
    logs = tuple((int(i), float(lower), float(upper)) for i, lower, upper in header["log_ranges"])
    columns = {*categories, *(i for absent in lacking.values() for i in absent)}
    columns |= {i if 0 < lower < upper < np.inf else -1 for i, lower, upper in logs}
    has_wrong_names = len(inputs) != width if inputs else bool(lacking)
    if has_wrong_names or not columns <= {*range(width)}:
        raise ValueError("its names do not match its inputs")
    output = header["output_name"]
    return Names(inputs, None if output is None else str(output), categories, lacking, logs)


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
