"""The table that `print(model)` shows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmfgp._covariance.space import Parameter
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.rows import rho_by_parent
from jaxmfgp._math.bases import BASES
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._math.types import Array, Values
from jaxmfgp._model.state import State, declarations


def describe(state: State, findings: Sequence[str]) -> str:
    settings, indices = state.settings, range(len(state.estimates))
    is_bound = any(each.description.solver.likelihood_is_bound for each in state.estimates)
    preset = f", {settings.preset} preset" if settings.preset else ""
    lines = [
        f"Gaussian process for {state.names.output or 'z'}: {settings.method} estimator{preset}, "
        f"{'averaged' if settings.averaged else 'plug-in'} intervals",
        f"log-likelihood {state.log_likelihood():.6g}"
        + " (a lower bound)" * is_bound
        + f", {_convergence(state)}",
    ]
    has_options = state.names.lacking or any(map(state.has_mixture_intervals, indices))
    if has_options or not settings.ordered:
        lines += ["", *(findings or ["Nothing was found beyond the plain model."])]
    tables = [list(_rows(state, index)) for index in indices]
    width = max(len(name) for table in tables for name, _ in table)
    for index, table in enumerate(tables):
        is_sampled = state.estimates[index].n_draws > 1
        header = (
            _columns("median", "95% interval", "likeliest") if is_sampled else f"{'estimate':>12}"
        )
        lines += ["", _heading(state, index)]
        lines += [f"  {name:{width}}{cells}" for name, cells in [("", header), *table]]
    if state.warnings:
        lines += ["", *(f"Warning: {message}" for message in state.warnings)]
    return "\n".join(lines)


def _convergence(state: State) -> str:
    if not state.final_reports:
        return "parameters given, not optimised on these rows"
    unfinished = [report.stage for report in state.final_reports if not report.converged]
    return f"not converged at {', '.join(unfinished)}" if unfinished else "converged"


def _heading(state: State, index: int) -> str:
    level, description = state.levels[index], state.estimates[index].description
    parts = [
        f"{len(level.observed)} rows"
        + f" at {len(level)} inputs" * (len(level.good_rows) > len(level))
        + f" and {level.size - len(level)} derivatives" * (level.gradients is not None),
        f"{_label(state.estimates[index].kernel, KERNELS)} kernel",
        f"{_label(level.bases.trend, BASES)} trend",
    ]
    if level.parents:
        parts.append(f"{_label(level.bases.scaling, BASES)} rho")
    parts += description.solver.words()
    if level.transform is not None:
        parts.append(f"parameters for the {level.transform.name} of the outputs")
    if (count := state.estimates[index].n_draws) > 1:
        parts.append(f"averaged over {count} draws")
    return f"level {index}: {', '.join(parts)}"


def _label(function: Callable[..., Any], known: Mapping[str, Any]) -> str:
    return function.__name__ if function in known.values() else "custom"


def _rows(state: State, index: int) -> Iterator[tuple[str, str]]:
    """Rho first, then the others in the order of their declarations."""
    description, point, draws = state.estimates[index]
    level, space = description.data, declarations(description.data, description.covariance)
    if len(level.scaling.whitener) > 1:
        at_point = mean_rhos(level, point)
        for name, values in mean_rhos(level, draws).items():
            yield f"{name}, mean", _numbers(at_point[name], values)
    for parameter in sorted(space, key=lambda parameter: parameter.name != "scaling_coefs"):
        is_off = not (np.any(point[parameter.name]) or np.any(draws[parameter.name]))
        if parameter.label is None or (parameter.is_optional and is_off):
            continue
        lacking = level.lacking if "{input}" in parameter.label else ()
        for entry in (entry for entry in parameter.entries if entry not in lacking):
            yield _name(state, parameter, entry), _cells(state, index, parameter, entry)


def mean_rhos(level: LevelData, params: Values) -> dict[str, Array]:
    """Each parent's rho, averaged over the level's rows, by its label. `params` may be draws."""
    average, count = level.scaling.values.mean(0, keepdims=True), len(level.parents)
    rhos = zip(level.parents, rho_by_parent(average, params["scaling_coefs"], count), strict=True)
    return {"rho" + f" of level {k}" * (count > 1): rho[..., 0] for k, rho in rhos}


def _name(state: State, parameter: Parameter, entry: int | None) -> str:
    label = parameter.label or parameter.name
    name = state.names.of_input(entry or 0) if "{input}" in label else None
    return label.format(input=name, index=entry)


def _cells(state: State, index: int, parameter: Parameter, entry: int | None) -> str:
    noise, name = state.levels[index].noise, parameter.name
    if name == "noise_variance" and noise is not None:
        per_row = " per row; root mean square" * noise.ndim
        return f"{np.sqrt(noise.mean()):12.4g}   (known{per_row})"
    power = 0.5 if parameter.is_variance else 1
    value, draws = (
        np.asarray(values[name])[..., entry].ravel() ** power
        for values in state.estimates[index][1:]
    )
    is_on_bound = any((index, name, entry) in r.at_bounds for r in state.final_reports)
    text = _numbers(value.item(), draws if parameter.transform.size else value)
    return text + "   (on a bound)" * is_on_bound


def _numbers(value: float | Array, draws: Array) -> str:
    if len(draws) == 1:
        return f"{value:12.4g}"
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], method="median_unbiased")
    return _columns(f"{median:.4g}", f"{lower:.4g} to {upper:.4g}", f"{value:.4g}")


def _columns(median: str, interval: str, likeliest: str) -> str:
    """What predictions use comes first."""
    return f"{median:>12}   {interval:22} {likeliest:>10}"
