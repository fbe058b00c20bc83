"""What `print(model)` shows: a table for each level, or a digest of many one-output models."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfgp._covariance.space import Parameter
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.rows import rho_by_parent
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math.bases import BASES
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._math.types import Array, Values
from jaxmfgp._model.state import State, declarations
from jaxmfgp._model.structure import findings

if TYPE_CHECKING:
    from jaxmfgp._model.parts import Parts


def describe(state: State) -> str:
    settings, descriptions = state.settings, [level.description for level in state.fitted]
    of_likelihood = "".join({each.solver.words()[1] for each in descriptions})
    preset = f", {settings.preset} preset" if settings.preset else ""
    lines = [
        f"Gaussian process for {state.names.output or 'z'}: {settings.method} estimator{preset}, "
        f"{'averaged' if settings.averaged else 'plug-in'} intervals",
        f"log-likelihood {state.log_likelihood():.6g}{of_likelihood}, {_convergence(state)}",
    ]
    has_options = state.names.lacking or any(each.has_mixture_intervals for each in descriptions)
    if has_options or not settings.ordered:
        lines += ["", *(findings(state) or ["Nothing was found beyond the plain model."])]
    tables = [list(_rows(state, fitted)) for fitted in state.fitted]
    width = max(len(name) for table in tables for name, _ in table)
    for fitted, table in zip(state.fitted, tables, strict=True):
        is_sampled = fitted.n_draws > 1
        header = (
            _columns("median", "95% interval", "likeliest") if is_sampled else f"{'estimate':>12}"
        )
        lines += ["", _heading(fitted)]
        lines += [f"  {name:{width}}{cells}" for name, cells in [("", header), *table]]
    if state.warnings:
        lines += ["", *(f"Warning: {message}" for message in state.warnings)]
    return "\n".join(lines)


def _convergence(state: State) -> str:
    if not state.final_reports:
        return "parameters given, not optimised on these rows"
    unfinished = [report.stage for report in state.final_reports if not report.converged]
    return f"not converged at {', '.join(unfinished)}" if unfinished else "converged"


def _heading(fitted: FittedLevel) -> str:
    level = fitted.data
    parts = [
        f"{len(level.observed)} rows"
        + f" at {len(level)} inputs" * (len(level.good_rows) > len(level))
        + f" and {level.size - len(level)} derivatives" * (level.gradients is not None),
        f"{_label(fitted.kernel, KERNELS)} kernel",
        f"{_label(level.bases.trend, BASES)} trend",
    ]
    if level.parents:
        parts.append(f"{_label(level.bases.scaling, BASES)} rho")
    parts[-1] += fitted.description.solver.words()[0]
    if level.transform is not None:
        parts.append(f"parameters for the {level.transform.name} of the outputs")
    if (count := fitted.n_draws) > 1:
        parts.append(f"averaged over {count} draws")
    return f"level {level.index}: {', '.join(parts)}"


def _label(function: Callable[..., Any], known: Mapping[str, Any]) -> str:
    return function.__name__ if function in known.values() else "custom"


def _rows(state: State, fitted: FittedLevel) -> Iterator[tuple[str, str]]:
    """Rho first, then the others in the order of their declarations."""
    level, point, draws = fitted.data, fitted.params, fitted.draws
    space = declarations(level, fitted.description.covariance)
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
            yield _name(state, parameter, entry), _cells(state, fitted, parameter, entry)


def mean_rhos(level: LevelData, params: Values) -> dict[str, Array]:
    """Each parent's rho, averaged over the level's rows, by its label. `params` may be draws."""
    average, count = level.scaling.values.mean(0, keepdims=True), len(level.parents)
    rhos = zip(level.parents, rho_by_parent(average, params["scaling_coefs"], count), strict=True)
    return {"rho" + f" of level {k}" * (count > 1): rho[..., 0] for k, rho in rhos}


def _name(state: State, parameter: Parameter, entry: int | None) -> str:
    label = parameter.label or parameter.name
    name = state.names.of_input(entry or 0) if "{input}" in label else None
    return label.format(input=name, index=entry)


def _cells(state: State, fitted: FittedLevel, parameter: Parameter, entry: int | None) -> str:
    index, noise, name = fitted.data.index, fitted.data.noise, parameter.name
    if name == "noise_variance" and noise is not None:
        per_row = " per row; root mean square" * noise.ndim
        return f"{np.sqrt(noise.mean()):12.4g}   (known{per_row})"
    power = 0.5 if parameter.is_variance else 1
    value, draws = (
        np.asarray(values[name])[..., entry].ravel() ** power
        for values in (fitted.params, fitted.draws)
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


def digest(parts: "Parts", subject: str) -> str:
    """The summary of a model with too many parts to show a table for each."""
    states, settings, names = parts.states, parts.states[0].settings, parts.names
    lines = [
        f"Gaussian processes for {subject}",
        f"{settings.method} estimator{f', {settings.preset} preset' * bool(settings.preset)}, "
        f"{'averaged' if settings.averaged else 'plug-in'} intervals, "
        f"{sum(state.converged for state in states)} of {len(states)} fits converged",
    ]
    if found := parts.findings:
        lines += ["", *found]
    for level in states[0].levels:
        draws = [state.fitted[level.index].draws for state in states]
        rhos = [mean_rhos(level, values) for values in draws]
        rows = {name: [np.median(of_part[name]) for of_part in rhos] for name in rhos[0]}
        for i in np.flatnonzero(level.uses).tolist():
            scales = [np.median(values["length_scales"][:, i]) for values in draws]
            rows[f"length scale {names.of_input(i)}"] = scales
        width = max(map(len, rows))
        lines += ["", f"level {level.index}: {len(level.observed)} rows"]
        lines += [f"  {'':{width}}{'median':>12}   middle half of the fits"]
        lines += [f"  {name:{width}}{_quartiles(parts, values)}" for name, values in rows.items()]
    if parts.warnings:
        lines += ["", *(f"Warning: {message}" for message in parts.warnings)]
    return "\n".join(lines)


def _quartiles(parts: "Parts", values: Sequence[float]) -> str:
    shares = [0.25, 0.5, 0.75]
    lower, median, upper = np.quantile(values, shares, weights=parts.shares, method="inverted_cdf")
    return f"{median:12.4g}   {lower:.4g} to {upper:.4g}"
