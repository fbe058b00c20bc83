"""The summary of a model with too many parts to show a table for each."""

from collections.abc import Sequence

import numpy as np

from jaxmfgp._model.outputs.mixed import Mixed
from jaxmfgp._model.summary import mean_rhos


def describe(model: Mixed, subject: str) -> str:
    states = [part._state for part in model.parts]
    settings, names = states[0].settings, states[0].names
    lines = [
        f"Gaussian processes for {subject}",
        f"{settings.method} estimator{f', {settings.preset} preset' * bool(settings.preset)}, "
        f"{'averaged' if settings.averaged else 'plug-in'} intervals, "
        f"{sum(part.converged for part in model.parts)} of {len(states)} fits converged",
    ]
    if found := model._findings:
        lines += ["", *found]
    for level in states[0].levels:
        draws = [state.estimates[level.index].draws for state in states]
        rhos = [mean_rhos(level, values) for values in draws]
        rows = {name: [np.median(of_part[name]) for of_part in rhos] for name in rhos[0]}
        for i in np.flatnonzero(level.uses).tolist():
            scales = [np.median(values["length_scales"][:, i]) for values in draws]
            rows[f"length scale {names.of_input(i)}"] = scales
        width = max(map(len, rows))
        lines += ["", f"level {level.index}: {len(level.observed)} rows"]
        lines += [f"  {'':{width}}{'median':>12}   middle half of the fits"]
        lines += [f"  {name:{width}}{_quartiles(model, values)}" for name, values in rows.items()]
    if model._warnings:
        lines += ["", *(f"Warning: {message}" for message in model._warnings)]
    return "\n".join(lines)


def _quartiles(model: Mixed, values: Sequence[float]) -> str:
    shares = [0.25, 0.5, 0.75]
    lower, median, upper = np.quantile(values, shares, weights=model._shares, method="inverted_cdf")
    return f"{median:12.4g}   {lower:.4g} to {upper:.4g}"
