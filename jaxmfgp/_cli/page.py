"""The report: one HTML page that needs no other file, and runs no script."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

import numpy as np

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._decisions.view import View
from jaxmfgp._extras import requires
from jaxmfgp._model.model import output_labels

with requires("plot"):
    from matplotlib.figure import Figure

_MOST_SLICES, _MOST_SECTIONS = 6, 16
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
pre { background: #f4f4f4; padding: 1rem; overflow-x: auto; font-size: 14px }
figure { display: inline-block; margin: .5rem; max-width: 32rem; vertical-align: top }
figure.wide { max-width: 65rem }
img { max-width: 100% }
"""


def page(model: mf.Model, title: str) -> str:
    """A few outputs that were fitted separately get a section each."""
    labels, sections = output_labels(model), list[str]()
    is_few = 1 < len(labels) <= _MOST_SECTIONS and [*labels] == [p.output_name for p in model.parts]
    for part in model.parts if is_few else [model]:
        sections += [f"<h1>{escape(str(part.output_name))}</h1>"] * is_few
        sections += [f"<h2>Summary</h2><pre>{escape(str(part))}</pre>", "<h2>Checks</h2>"]
        sections += [*_checks(part), "<h2>The fit</h2>"]
        sections += _views(part) if part.parts[0] is part else _field_views(part)
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
            *sections,
            "</html>\n",
        ]
    )


def _checks(model: mf.Model) -> Iterator[str]:
    try:
        check = model.leave_one_out()
        yield f"<p>{escape(str(check))}.</p>"
        if len(model.levels) > 1:
            yield f"<p>{escape(str(model.compare_with_high_only()))}</p>"
    except ValueError as error:
        yield f"<p>Not available: {escape(str(error))}</p>"
        return
    yield _figure("Each top-level row, predicted without it.", partial(plots.leave_one_out, model))
    bad_rows = model.structure[-1].bad_rows if model.parts[0] is model else ()
    residuals = np.delete(check.residuals, list(bad_rows), axis=0).ravel()
    zero, one = np.zeros(len(residuals)), np.ones(len(residuals))
    curve = partial(plots.coverage, residuals, zero, one, label="leave-one-out")
    yield _figure("Below the diagonal, prediction intervals are too narrow.", curve)


def _views(model: mf.Model) -> Iterator[str]:
    width = len(model.params[0].length_scales)
    for index in range(min(width, _MOST_SLICES)):
        caption = "Means and 95% bands" + ", other inputs at their medians" * (width > 1) + "."
        yield _figure(caption, partial(plots.fit_slice, model, along=index))
    if width > 1:
        draw = partial(plots.maps, model)
        yield _figure("The top level over the first two inputs.", draw, wide=True)
    if model.reports:
        yield "<h2>The optimisation</h2>"
    for stage, report in enumerate(model.reports):
        yield _figure("Where the starts ended.", partial(plots.starts, model, stage=stage))
        if report.em_history:
            yield _figure(f"EM at {report.stage}.", partial(plots.em_history, model, level=stage))


def _field_views(model: mf.Model) -> Iterator[str]:
    yield _figure("All outputs, at the inputs' medians.", partial(plots.curves, model))
    view = View(model, int(np.argmax(np.var(np.asarray(model.levels[-1].z), axis=0))))
    for index in range(min(view.width, _MOST_SLICES)):
        draw = partial(plots.fit_slice, model, along=index, output=view.output)
        yield _figure("The output that varies most, other inputs at their medians.", draw)


def _figure(caption: str, draw: Callable[..., Any], *, wide: bool = False) -> str:
    figure, image = Figure(figsize=(11 if wide else 5.5, 4), layout="constrained"), io.BytesIO()
    draw(**{"axes": figure.subplots(1, 2)} if wide else {"ax": figure.subplots()})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the summary has the names in full
        figure.savefig(image, format="png", dpi=110)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure class="{"wide" * wide}"><img src="{source}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
