"""What a fit found, for programs and in words, and the tables that `print(model)` shows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfgp._covariance import link, noise, warp
from jaxmfgp._covariance.space import Parameter
from jaxmfgp._data.level_data import LevelData, rho_by_parent
from jaxmfgp._data.options import Settings
from jaxmfgp._data.preparing import transform_name
from jaxmfgp._data.words import listed
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math.bases import BASES
from jaxmfgp._math.kernels import KERNELS, kernel_name
from jaxmfgp._math.output_transforms import IN_WORDS
from jaxmfgp._math.types import Array, Values
from jaxmfgp._model.state import State, declarations

if TYPE_CHECKING:
    from jaxmfgp._model.parts import Parts


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What one level's model has beyond the plain one; `print` it for the same in words.

    Attributes:
        kernel: its name, or None for a function of your own. Where the fit averages over
            kernels, it is the likeliest.
        warped_inputs: the positions of those that are notably warped.
        output_transform: "none", or the name of a transform, as `fit` takes it.
        nonlinear: the probability that the link to the level below is nonlinear.
        roughness: the share of the residual variance below that passes up at shared inputs.
        varying_noise: whether the noise varies with the inputs, beyond what a transform explains.
        noise_free: whether the estimated noise is below a thousandth of the outputs' spread.
        bad_rows: the rows that look wrong, counted from 0. They have no weight in the fit.
        contributions: over unordered sources, each one's share of the variation that the level
            takes from them all. They sum to 1, unless it takes none. Other levels have none.
        findings: a sentence for each of these that holds.
    """

    kernel: str | None
    warped_inputs: tuple[int, ...]
    output_transform: str
    nonlinear: float
    roughness: float
    varying_noise: bool
    noise_free: bool
    bad_rows: tuple[int, ...]
    contributions: tuple[float, ...] = ()
    findings: tuple[str, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        return "\n".join(self.findings) or "Nothing beyond the plain model."


def structures(state: State) -> tuple[Structure, ...]:
    return tuple(_structure(state, level) for level in state.fitted)


def _contributions(fitted: FittedLevel) -> tuple[float, ...]:
    """Each source's share of the sum of the standard deviations of rho times its mean.

    Those are taken over the level's rows, and the shares are averaged over its draws.
    """
    level, sources = fitted.data, fitted.description.below(plugin=False).moments
    rhos = rho_by_parent(level.scaling.values, fitted.draws["scaling_coefs"], len(sources))
    means = [np.asarray(source.mean)[: len(level)] for source in sources]
    parts = np.array([rho * (mean - mean.mean()) for rho, mean in zip(rhos, means, strict=True)])
    sizes = parts.std(2)
    return tuple((sizes / (sizes.sum(0) + 1e-300)).mean(1).tolist())


def _structure(state: State, fitted: FittedLevel) -> Structure:
    level, kernel, draws = fitted.data, fitted.kernel, fitted.draws
    parents = fitted.description.parents
    shares = _contributions(fitted) if len(parents) > 1 else ()
    return Structure(
        kernel=kernel_name(kernel),
        warped_inputs=warp.notably_warped(draws),
        output_transform=transform_name(level),
        nonlinear=link.probability_of_link(draws),
        roughness=max((noise.roughness_share(lower.draws) for lower in parents), default=0.0),
        varying_noise=noise.probability_of_varying(draws) > 0.5,
        noise_free=noise.is_negligible(level, draws),
        bad_rows=level.outliers,
        contributions=shares,
        findings=(*_about_rows(level), *_about_parameters(state, fitted, shares)),
    )


def _about_rows(level: LevelData) -> Iterator[str]:
    name, outliers = f"Level {level.index}", level.outliers
    if level.lacking:
        lacking = listed([level.inputs[i].name for i in level.lacking])
        yield f"{name} lacks {lacking}, so the levels above learn that effect alone."
    if len(outliers) == 1:
        yield f"Row {outliers[0]} of level {level.index} looks wrong, and has no weight."
    elif outliers:
        yield f"Rows {listed(outliers)} of level {level.index} look wrong, and have no weight."
    if level.replicates is not None and level.observed.has_copied_rows:
        yield f"{name} has exact copies of rows, which count once."
    if level.transform is not None:
        scale = IN_WORDS[level.transform.name]
        yield f"{name} is modelled through the {scale} of its outputs."


def _about_parameters(
    state: State, fitted: FittedLevel, shares: tuple[float, ...]
) -> Iterator[str]:
    description, level, draws = fitted.description, fitted.data, fitted.draws
    index, covariance = level.index, description.covariance
    if state.settings.defaults.open_options and description.is_differentiated:
        left_out = ["a product kernel"]
        if len(level.parents) == 1:
            left_out.insert(0, "a nonlinear link")
        where = "at" if level.gradients is not None else "above"
        yield (
            f"There are gradients {where} level {index}, so there the preset did not try "
            f"{listed(left_out)}."
        )
    for term in covariance.terms:
        yield from term.findings(level, draws)
    rho = draws["scaling_coefs"]
    if rho.size and np.mean(np.all(rho == 0, axis=1)) > 0.5:
        below = "any source" if shares else f"level {index - 1}"
        yield f"Level {index} shows no sign of depending on {below}."
    elif rho.size and shares:
        parts = [f"level {k} gives {shares[k]:.0%}" for k in np.argsort(shares)[::-1].tolist()]
        yield f"Of what level {index} takes from its sources, {listed(parts)}."
    for lower in description.parents:
        for term in lower.description.covariance.terms:
            yield from term.findings_above(lower.data, level, lower.draws)
    yield from covariance.noise.findings(level, draws)


def findings(state: State) -> list[str]:
    return [line for level in structures(state) for line in level.findings]


def describe(state: State) -> str:
    settings, descriptions = state.settings, [level.description for level in state.fitted]
    of_likelihood = "".join({each.solver.words()[1] for each in descriptions})
    lines = [
        f"Gaussian process for {state.output_name or 'z'}: {_method(settings)}",
        f"log-likelihood {state.log_likelihood():.6g}{of_likelihood}, {_convergence(state)}",
    ]
    has_options = state.inputs.lacking or any(each.has_mixture_intervals for each in descriptions)
    if has_options or not settings.ordered:
        lines += ["", *(findings(state) or ["Nothing was found beyond the plain model."])]
    tables = [list(_rows(state, fitted)) for fitted in state.fitted]
    width = max(len(name) for table in tables for name, _ in table)
    for fitted, table in zip(state.fitted, tables, strict=True):
        of_draws = _columns("median", "95% interval", "likeliest")
        header = of_draws if fitted.n_draws > 1 else f"{'estimate':>12}"
        lines += ["", _heading(fitted)]
        lines += [f"  {name:{width}}{cells}" for name, cells in [("", header), *table]]
    if state.warnings:
        lines += ["", *(f"Warning: {message}" for message in state.warnings)]
    return "\n".join(lines)


def _method(settings: Settings) -> str:
    preset = f", {settings.preset} preset" if settings.preset else ""
    intervals = "averaged" if settings.averaged else "plug-in"
    return f"{settings.method} estimator{preset}, {intervals} intervals"


def _convergence(state: State) -> str:
    if not state.final_reports:
        return "parameters given, not optimised on these rows"
    unfinished = [report.stage for report in state.final_reports if not report.converged]
    return f"not converged at {', '.join(unfinished)}" if unfinished else "converged"


def _heading(fitted: FittedLevel) -> str:
    level = fitted.data
    rows = f"{len(level.observed)} rows"
    if len(level.good_rows) > len(level):
        rows += f" at {len(level)} inputs"
    if level.gradients is not None:
        rows += f" and {level.size - len(level.observed)} derivatives"
    parts = [
        rows,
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
    return {f"rho of level {k}" if count > 1 else "rho": rho[..., 0] for k, rho in rhos}


def _name(state: State, parameter: Parameter, entry: int | None) -> str:
    label = parameter.label or parameter.name
    name = state.inputs[entry or 0].name if "{input}" in label else None
    return label.format(input=name, index=entry)


def _cells(state: State, fitted: FittedLevel, parameter: Parameter, entry: int | None) -> str:
    index, noise, name = fitted.data.index, fitted.data.noise, parameter.name
    if name == "noise_variance" and noise is not None:
        per_row = " per row; root mean square" if noise.ndim else ""
        return f"{np.sqrt(noise.mean()):12.4g}   (known{per_row})"
    power = 0.5 if parameter.is_variance else 1
    value, draws = (
        np.asarray(values[name])[..., entry].ravel() ** power
        for values in (fitted.params, fitted.draws)
    )
    is_on_bound = any((index, name, entry) in r.at_bounds for r in state.final_reports)
    text = _numbers(value.item(), draws if parameter.transform.size else value)
    return f"{text}   (on a bound)" if is_on_bound else text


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
    states, settings, inputs = parts.states, parts.states[0].settings, parts.inputs
    converged = f"{sum(state.converged for state in states)} of {len(states)} fits converged"
    lines = [f"Gaussian processes for {subject}", f"{_method(settings)}, {converged}"]
    if found := parts.findings:
        lines += ["", *found]
    for level in states[0].levels:
        draws = [state.fitted[level.index].draws for state in states]
        rhos = [mean_rhos(level, values) for values in draws]
        rows = {name: [np.median(of_part[name]) for of_part in rhos] for name in rhos[0]}
        for i in np.flatnonzero(level.uses).tolist():
            scales = [np.median(values["length_scales"][:, i]) for values in draws]
            rows[f"length scale {inputs[i].name}"] = scales
        width = max(map(len, rows))
        lines += ["", f"level {level.index}: {len(parts.present(level.index))} rows"]
        lines += [f"  {'':{width}}{'median':>12}   middle half of the fits"]
        lines += [f"  {name:{width}}{_quartiles(parts, values)}" for name, values in rows.items()]
    if parts.warnings:
        lines += ["", *(f"Warning: {message}" for message in parts.warnings)]
    return "\n".join(lines)


def _quartiles(parts: "Parts", values: Sequence[float]) -> str:
    shares = [0.25, 0.5, 0.75]
    lower, median, upper = np.quantile(values, shares, weights=parts.shares, method="inverted_cdf")
    return f"{median:12.4g}   {lower:.4g} to {upper:.4g}"
