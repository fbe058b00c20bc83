"""The table that `print(model)` shows."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxmfgp._core.bases import BASES
from jaxmfgp._core.kernels import KERNELS
from jaxmfgp._model.state import State


def describe(state: State) -> str:
    settings, estimate = state.settings, state.estimate
    preset = ", paper preset" if settings.paper else ""
    lines = [
        f"Gaussian process for {state.names.output or 'z'}: {settings.method} estimator{preset}, "
        f"{'averaged' if settings.averaged else 'plug-in'} intervals",
        f"log-likelihood {estimate.log_likelihood:.6g}"
        + " (a lower bound)" * (estimate.inducing is not None)
        + f", {_convergence(state)}",
    ]
    tables = [list(_rows(state, index)) for index in range(len(state.levels))]
    width = max(len(name) for table in tables for name, _ in table)
    for index, table in enumerate(tables):
        is_sampled = len(estimate.draws[index].variance) > 1
        header = f"{'estimate':>12}" + f"{'median':>12}   95% interval" * is_sampled
        lines += ["", _heading(state, index)]
        lines += [f"  {name:{width}}{cells}" for name, cells in [("", header), *table]]
    if estimate.warnings:
        lines += ["", *(f"Warning: {message}" for message in estimate.warnings)]
    return "\n".join(lines)


def _convergence(state: State) -> str:
    if not state.final_reports:
        return "parameters given, not optimised on these rows"
    unfinished = [report.stage for report in state.final_reports if not report.converged]
    return (
        f"not converged: iteration limit at {', '.join(unfinished)}" if unfinished else "converged"
    )


def _heading(state: State, index: int) -> str:
    level, inducing = state.levels[index], state.estimate.inducing
    parts = [
        f"{len(level)} rows",
        f"{_label(level.form.kernel, KERNELS)} kernel",
        f"{_label(level.form.trend, BASES)} trend",
    ]
    if index:
        parts.append(f"{_label(level.form.scaling, BASES)} rho")
    elif inducing is not None:
        parts.append(f"approximated by {len(inducing)} inducing points")
    if (count := len(state.estimate.draws[index].variance)) > 1:
        parts.append(f"averaged over {count} draws")
    return f"level {index}: {', '.join(parts)}"


def _label(function: Callable[..., Any], known: Mapping[str, Any]) -> str:
    return function.__name__ if function in known.values() else "custom"


def _rows(state: State, index: int) -> Iterator[tuple[str, str]]:
    level, point = state.levels[index], state.estimate.params[index]
    draws = state.estimate.draws[index]
    at_bounds = {bound for report in state.final_reports for bound in report.at_bounds}

    def cells(field: str, entry: int | None = None, power: float = 1) -> str:
        value, values = getattr(point, field), getattr(draws, field)
        if entry is not None:
            value, values = value[entry], values[:, entry]
        text = _numbers(value**power, values**power)
        return text + "   (estimate on a bound)" * ((index, field, entry) in at_bounds)

    if len(point.scaling_coefs) > 1:
        average = level.scaling.values.mean(0)
        yield "rho, mean", _numbers(point.scaling_coefs @ average, draws.scaling_coefs @ average)
    for i in range(len(point.scaling_coefs)):
        is_plain = level.form.scaling is BASES["constant"]
        yield "rho" if is_plain else f"rho coefficient {i}", cells("scaling_coefs", i)
    for i in range(len(level.span)):
        yield f"length scale {state.names.of_input(i)}", cells("length_scales", i)
    yield "amplitude (sd)", cells("variance", power=0.5)
    if level.noise is None:
        yield "noise (sd)", cells("noise_variance", power=0.5)
    else:
        per_row = " per row; root mean square" * level.noise.ndim
        yield "noise (sd)", f"{np.sqrt(level.noise.mean()):12.4g}   (known{per_row})"
    for i, value in enumerate(point.trend_coefs):
        yield "trend" if len(point.trend_coefs) == 1 else f"trend coefficient {i}", f"{value:12.4g}"


def _numbers(value: float, draws: np.ndarray) -> str:
    if len(draws) == 1:
        return f"{value:12.4g}"
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], method="median_unbiased")
    return f"{value:12.4g}{median:12.4g}   {lower:.4g} to {upper:.4g}"
