"""The report: one HTML page that needs no other file, and runs no script."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from typing import Any

import numpy as np
from scipy.stats import binom

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._errors import requires
from jaxmfgp._model.model import parts_of
from jaxmfgp.plots._axes import View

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
.warning { color: #8a3b00 }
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
        body += [f"<h1>{escape(str(part.output_name))}</h1>"] * is_few
        body += _sections(part)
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
    is_single = model.parts[0] is model
    spreads = np.atleast_1d(np.var(np.asarray(model.levels[-1].z), axis=0))
    view = View(model, int(spreads.argmax()))
    with warnings.catch_warnings(record=True, action="always", category=mf.FitWarning) as doubts:
        indices = mf.sensitivity(model, n=_SOBOL_ROWS) if view.width > 1 else None
    try:
        check = model.leave_one_out()
        sentences = [_accuracy(check)]
        sentences += [str(model.compare_with_high_only())] if len(view.inputs) > 1 else []
    except ValueError as error:
        check, sentences = None, [f"The model could not be checked: {error}"]
    yield "<h2>Verdict</h2><ul>"
    yield from (f"<li>{escape(text)}" for text in [*sentences, *parts_of(model).findings])
    yield from (f'<li class="warning">Warning: {escape(text)}' for text in parts_of(model).warnings)
    yield "</ul>"
    if indices is not None or len(view.inputs) > 1:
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
    if is_single and model.reports:
        yield "<h2>The optimisation</h2>"
        yield _row(_optimisation(model))


def _dependence(model: mf.Model, view: View, indices: mf.Sensitivity | None) -> Iterator[str]:
    if indices is not None:
        caption = "Which inputs matter: Sobol indices, with each uniform over the data's range."
        yield _figure(caption, partial(plots.sensitivity, indices))
    for level in range(len(view.inputs) - 1, 0, -1):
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
        f"{check.coverage:.0%} of them{', so they are too narrow' * bool(is_narrow)}."
    )


def _slices(model: mf.Model, view: View, order: list[int]) -> Iterator[str]:
    """Along the inputs that matter most. A field shows the output that varies most."""
    if model.parts[0] is not model:
        yield _figure("All outputs, at the inputs' medians.", partial(plots.curves, model))
    caption = "Means and 95% bands" + ", other inputs at their medians" * (view.width > 1) + "."
    for index in order[:_MOST_SLICES]:
        yield _figure(caption, partial(plots.fit_slice, model, along=index, output=view.output))


def _maps(model: mf.Model, view: View, along: tuple[int, int]) -> Iterator[str]:
    mean, sd = plots.maps(model, along=along, output=view.output, axes=(_new_axes(), _new_axes()))
    yield _embedded("The top level's mean over the two inputs that matter most.", mean)
    yield _embedded("Its standard deviation there. White dots are the top level's rows.", sd)


def _checks(model: mf.Model, check: mf.LeaveOneOut) -> Iterator[str]:
    yield _figure("Each top-level row, predicted without it.", partial(plots.leave_one_out, model))
    bad_rows = model.structure[-1].bad_rows if model.parts[0] is model else ()
    residuals = np.delete(check.residuals, list(bad_rows), axis=0).ravel()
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
