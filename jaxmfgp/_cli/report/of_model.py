"""The report of a model: its verdict, what the output depends on, the fit and its checks."""

import warnings
from collections.abc import Iterator
from functools import partial
from html import escape

import numpy as np
from scipy.stats import binom

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._cli.report.markup import document, embedded, figure, new_axes, side_by_side
from jaxmfgp._model.model import parts_of
from jaxmfgp.plots._axes import View

_MOST_SLICES, MOST_SECTIONS = 6, 16
_SOBOL_ROWS = 2**11
_GRADES = [(0.99, "very accurate"), (0.9, "accurate"), (0.5, "rough"), (-np.inf, "poor")]


def page(model: mf.Model, title: str) -> str:
    """A few outputs that were fitted separately get a part of the page each."""
    labels, body = parts_of(model).labels, list[str]()
    is_few = 1 < len(labels) <= MOST_SECTIONS and [*labels] == [p.output_name for p in model.parts]
    for part in model.parts if is_few else [model]:
        if is_few:
            body.append(f"<h1>{escape(str(part.output_name))}</h1>")
        body += _sections(part)
    return document(title, body)


def _sections(model: mf.Model) -> Iterator[str]:
    """From what a reader needs first to what only an expert does."""
    spreads = np.nanvar(parts_of(model).table(-1), axis=0)
    view = View(model, int(spreads.argmax()))
    with warnings.catch_warnings(record=True, action="always", category=mf.FitWarning) as doubts:
        indices = mf.sensitivity(model, n=_SOBOL_ROWS) if view.width > 1 else None
    try:
        check = model.leave_one_out()
        sentences = [accuracy(check)]
        sentences += [str(model.compare_with_high_only())] if len(view.x_by_level) > 1 else []
    except ValueError as error:
        check, sentences = None, [f"The model could not be checked: {error}"]
    yield "<h2>Verdict</h2><ul>"
    yield from (f"<li>{escape(text)}" for text in [*sentences, *parts_of(model).findings])
    yield from (f'<li class="warning">Warning: {escape(text)}' for text in parts_of(model).warnings)
    yield "</ul>"
    if indices is not None or len(view.x_by_level) > 1:
        yield "<h2>What the output depends on</h2>"
        yield from (f'<p class="warning">{escape(str(doubt.message))}</p>' for doubt in doubts)
        yield side_by_side(_dependence(model, view, indices))
    yield "<h2>The fit</h2>"
    order = [0] if indices is None else np.argsort(-indices.total).tolist()
    yield side_by_side(_slices(model, view, order))
    if view.width > 1:
        yield side_by_side(_maps(model, view, (order[0], order[1])))
    if check is not None:
        yield f"<h2>Checks</h2><p>{escape(str(check))}.</p>"
        yield side_by_side(checks(model, check))
    yield f"<h2>Summary</h2><pre>{escape(str(model))}</pre>"
    if parts_of(model).is_single and model.reports:
        yield "<h2>The optimisation</h2>"
        yield side_by_side(_optimisation(model))


def _dependence(model: mf.Model, view: View, indices: mf.Sensitivity | None) -> Iterator[str]:
    if indices is not None:
        caption = "Which inputs matter: Sobol indices, with each uniform over the data's range."
        yield figure(caption, partial(plots.sensitivity, indices))
    for level in range(len(view.x_by_level) - 1, 0, -1):
        for source in parts_of(model).levels[level].parents:
            yield figure(
                f"What level {source} shows of level {level}. The nearer the points lie to a line "
                "or a curve, the more it tells.",
                partial(plots.link, model, level=level, source=source, output=view.output),
            )


def accuracy(check: mf.LeaveOneOut) -> str:
    if not np.ptp(check.observed, axis=0).any():
        return "The top level's outputs are constant, so its accuracy cannot be judged."
    grade = next(word for least, word in _GRADES if check.q2 >= least)
    is_narrow = binom.cdf(check.coverage * len(check.mean) + 1e-9, len(check.mean), 0.95) < 0.01
    return (
        f"The model is {grade}: for top-level rows that it has not seen, it explains "
        f"{np.floor(1000 * max(check.q2, 0)) / 10:g}% of the variance. Its 95% intervals hold "
        f"{check.coverage:.0%} of them{', so they are too narrow' if is_narrow else ''}."
    )


def _slices(model: mf.Model, view: View, order: list[int]) -> Iterator[str]:
    """Along the inputs that matter most. A field shows the output that varies most."""
    if not parts_of(model).is_single:
        yield figure("All outputs, at the inputs' medians.", partial(plots.curves, model))
    caption = "Means and 95% bands."
    if view.width > 1:
        caption = "Means and 95% bands, other inputs at their medians."
    for index in order[:_MOST_SLICES]:
        yield figure(caption, partial(plots.fit_slice, model, along=index, output=view.output))


def _maps(model: mf.Model, view: View, along: tuple[int, int]) -> Iterator[str]:
    mean, sd = plots.maps(model, along=along, output=view.output, axes=(new_axes(), new_axes()))
    yield embedded("The top level's mean over the two inputs that matter most.", mean)
    yield embedded("Its standard deviation there. White dots are the top level's rows.", sd)


def checks(model: mf.Model, check: mf.LeaveOneOut) -> Iterator[str]:
    yield figure("Each top-level row, predicted without it.", partial(plots.leave_one_out, model))
    parts = parts_of(model)
    bad_rows = parts.levels[-1].outliers if parts.is_single else ()
    residuals = np.delete(check.residuals, list(bad_rows), axis=0)
    residuals = residuals[~np.isnan(residuals)]  # of the outputs that rows lack
    zero, one = np.zeros(len(residuals)), np.ones(len(residuals))
    curve = partial(plots.coverage, residuals, zero, one, label="leave-one-out")
    yield figure("Below the diagonal, prediction intervals are too narrow.", curve)


def _optimisation(model: mf.Model) -> Iterator[str]:
    for stage, report in enumerate(model.reports):
        if report.starts:
            yield figure("Where the starts ended.", partial(plots.starts, model, stage=stage))
        if report.em_history:
            yield figure(f"EM at {report.stage}.", partial(plots.em_history, model, level=stage))
