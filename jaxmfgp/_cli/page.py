"""The report of a model or a campaign: one HTML page that needs no other file, and no script."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from typing import Any

import numpy as np
from scipy.stats import binom

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._campaign.campaign import answer_or_reason, ledger_of
from jaxmfgp._campaign.ledger import PAID, Ledger
from jaxmfgp._data.words import listed
from jaxmfgp._errors import requires
from jaxmfgp._model.model import parts_of
from jaxmfgp.plots._axes import View, labelled

with requires("plot"):
    from matplotlib.figure import Figure

_MOST_SLICES, _MOST_SECTIONS = 6, 16
_SOBOL_ROWS = 2**11
_GRADES = [(0.99, "very accurate"), (0.9, "accurate"), (0.5, "rough"), (-np.inf, "poor")]
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 90rem; margin: 2rem auto; padding: 0 1rem;
  overflow-wrap: anywhere }
pre { background: #f4f4f4; padding: 1rem; overflow-x: auto; font-size: 14px }
ul, p { max-width: 50rem } ul { padding-left: 1.2rem } li { margin: .4rem 0 }
.warning { color: #8a3b00 } th, td { text-align: right; padding: .1rem .7rem; white-space: nowrap }
.row { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(23rem, 100%), 1fr));
  gap: 1rem 1.5rem; margin: 1rem 0 }
figure { margin: 0 } img { width: 100% } figcaption { color: #555; font-size: 14px }
@media (max-width: 36rem) { pre { font-size: 11px; padding: .5rem } }
"""


def page(model: mf.Model, title: str) -> str:
    """A few outputs that were fitted separately get a part of the page each."""
    labels, body = parts_of(model).labels, list[str]()
    is_few = 1 < len(labels) <= _MOST_SECTIONS and [*labels] == [p.output_name for p in model.parts]
    for part in model.parts if is_few else [model]:
        if is_few:
            body.append(f"<h1>{escape(str(part.output_name))}</h1>")
        body += _sections(part)
    return _document(title, body)


def campaign_page(campaign: mf.Campaign, title: str) -> str:
    return _document(title, _campaign_sections(campaign))


def _document(title: str, body: Iterable[str]) -> str:
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
            *body,
            "</html>\n",
        ]
    )


def _sections(model: mf.Model) -> Iterator[str]:
    """From what a reader needs first to what only an expert does."""
    spreads = np.nanvar(parts_of(model).table(-1), axis=0)
    view = View(model, int(spreads.argmax()))
    with warnings.catch_warnings(record=True, action="always", category=mf.FitWarning) as doubts:
        indices = mf.sensitivity(model, n=_SOBOL_ROWS) if view.width > 1 else None
    try:
        check = model.leave_one_out()
        sentences = [_accuracy(check)]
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
        yield _row(_dependence(model, view, indices))
    yield "<h2>The fit</h2>"
    order = [0] if indices is None else np.argsort(-indices.total).tolist()
    yield _row(_slices(model, view, order))
    if view.width > 1:
        yield _row(_maps(model, view, (order[0], order[1])))
    if check is not None:
        yield f"<h2>Checks</h2><p>{escape(str(check))}.</p>"
        yield _row(_checks(model, check))
    yield f"<h2>Summary</h2><pre>{escape(str(model))}</pre>"
    if parts_of(model).is_single and model.reports:
        yield "<h2>The optimisation</h2>"
        yield _row(_optimisation(model))


def _campaign_sections(campaign: mf.Campaign) -> Iterator[str]:
    ledger = ledger_of(campaign)
    yield f"<p>So far: {escape(ledger.progress())}. {escape(ledger.stop or '')}</p>"
    answer, figures = answer_or_reason(campaign), []
    yield f"<h2>Answer</h2><pre>{escape(str(answer))}</pre>"
    if isinstance(answer, mf.ParetoFront):
        figures.append(_figure("The predicted front.", partial(plots.pareto_front, answer)))
    caption = "Each run's result, and the best feasible one at the top level, against the cost."
    for name in ledger.objectives:
        figures.append(_figure(caption, partial(_best_so_far, ledger, name)))
    yield _row(figures)
    yield f"<h2>Spending by level</h2>{_table(ledger.by_level())}"
    yield from (f'<p class="warning">{escape(text)}</p>' for text in ledger.doubts())
    if ledger.changes:
        yield "<h2>Changes to the question</h2><ul>"
        yield from (f"<li>{escape(change)}" for change in ledger.changes)
        yield "</ul>"
    failures = ledger.having("failed")
    yield f"<h2>Failures</h2><p>{len(failures) or 'No'} run(s) failed.</p><ul>"
    yield from (f"<li>{escape(str(run))}" for run in failures)
    yield "</ul><h2>Check of the model</h2>"
    try:
        checks = [(part, part.leave_one_out()) for part in campaign.model.parts[:_MOST_SECTIONS]]
    except ValueError as error:
        yield f"<p>{escape(str(error))}</p>"
        return
    for part, check in checks:
        yield f"<h3>{escape(part.output_name or '')}</h3><p>{_accuracy(check)}</p>"
        for text in parts_of(part).warnings:
            yield f'<p class="warning">{escape(_with_ids(text, ledger, part.output_name))}</p>'
        yield _row(_checks(part, check))


def _with_ids(warning: str, ledger: Ledger, output: str | None) -> str:
    """A warning counts a level's rows, but a campaign's user knows them as runs."""

    def with_ids(match: re.Match[str]) -> str:
        own = (run for run in ledger.having("done") if run.level == int(match[2]))
        ids = [run.id for run in own if not np.isnan(run.outputs[output or "z"])]
        rows = [int(row) for row in re.findall(r"\d+\b(?! more)", match[1]) if int(row) < len(ids)]
        return match[0] + (f" (run {listed([ids[row] for row in rows])})" if rows else "")

    return re.sub(r"[Rr]ows? (\d[\w, ]*?) of level (\d+)", with_ids, warning)


def _best_so_far(ledger: Ledger, name: str, ax: Any) -> Any:
    runs = ledger.having(*PAID)
    spent = np.cumsum([run.cost for run in runs])
    values = np.array([run.outputs[name] if run.status == "done" else np.nan for run in runs])
    for level in range(ledger.n_levels):
        is_own = np.array([run.level == level for run in runs], bool)
        ax.plot(spent[is_own], values[is_own], "o", markersize=3 + level, label=f"level {level}")
    better = np.fmin if ledger.objectives[name] == "minimize" else np.fmax
    best = better.accumulate(np.where([*map(ledger.is_answer, runs)], values, np.nan))
    ax.step(spent, best, where="post", color="black", label="best so far")
    ax.legend()
    return labelled(ax, "cost", name)


def _table(rows: list[list[str]]) -> str:
    headings = "".join(f"<th>{cell}" for cell in rows[0])
    body = "".join("<tr>" + "".join(f"<td>{cell}" for cell in row) for row in rows[1:])
    return f"<table><tr>{headings}{body}</table>"


def _dependence(model: mf.Model, view: View, indices: mf.Sensitivity | None) -> Iterator[str]:
    if indices is not None:
        caption = "Which inputs matter: Sobol indices, with each uniform over the data's range."
        yield _figure(caption, partial(plots.sensitivity, indices))
    for level in range(len(view.x_by_level) - 1, 0, -1):
        for source in parts_of(model).levels[level].parents:
            yield _figure(
                f"What level {source} shows of level {level}. The nearer the points lie to a line "
                "or a curve, the more it tells.",
                partial(plots.link, model, level=level, source=source, output=view.output),
            )


def _accuracy(check: mf.LeaveOneOut) -> str:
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
        yield _figure("All outputs, at the inputs' medians.", partial(plots.curves, model))
    caption = "Means and 95% bands."
    if view.width > 1:
        caption = "Means and 95% bands, other inputs at their medians."
    for index in order[:_MOST_SLICES]:
        yield _figure(caption, partial(plots.fit_slice, model, along=index, output=view.output))


def _maps(model: mf.Model, view: View, along: tuple[int, int]) -> Iterator[str]:
    mean, sd = plots.maps(model, along=along, output=view.output, axes=(_new_axes(), _new_axes()))
    yield _embedded("The top level's mean over the two inputs that matter most.", mean)
    yield _embedded("Its standard deviation there. White dots are the top level's rows.", sd)


def _checks(model: mf.Model, check: mf.LeaveOneOut) -> Iterator[str]:
    yield _figure("Each top-level row, predicted without it.", partial(plots.leave_one_out, model))
    parts = parts_of(model)
    bad_rows = parts.levels[-1].outliers if parts.is_single else ()
    residuals = np.delete(check.residuals, list(bad_rows), axis=0)
    residuals = residuals[~np.isnan(residuals)]  # of the outputs that rows lack
    zero, one = np.zeros(len(residuals)), np.ones(len(residuals))
    curve = partial(plots.coverage, residuals, zero, one, label="leave-one-out")
    yield _figure("Below the diagonal, prediction intervals are too narrow.", curve)


def _optimisation(model: mf.Model) -> Iterator[str]:
    for stage, report in enumerate(model.reports):
        if report.starts:
            yield _figure("Where the starts ended.", partial(plots.starts, model, stage=stage))
        if report.em_history:
            yield _figure(f"EM at {report.stage}.", partial(plots.em_history, model, level=stage))


def _row(figures: Iterable[str]) -> str:
    """Related figures, side by side as far as the window is wide enough."""
    return f'<div class="row">{"".join(figures)}</div>'


def _figure(caption: str, draw: Callable[..., Any]) -> str:
    return _embedded(caption, draw(ax=_new_axes()))


def _new_axes() -> Any:
    return Figure(figsize=(5, 3.7), layout="constrained").subplots()


def _embedded(caption: str, ax: Any) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the summary has the names in full
        ax.figure.savefig(image, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
