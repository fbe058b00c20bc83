"""A report's HTML: its frame, its tables and its figures. All text is escaped here."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from jaxmfgp._errors import requires

with requires("plot"):
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 90rem; margin: 2rem auto; padding: 0 1rem;
  overflow-wrap: anywhere }
pre { background: #f4f4f4; padding: 1rem; overflow-x: auto; font-size: 14px }
ul, p { max-width: 50rem } ul { padding-left: 1.2rem } li { margin: .4rem 0 }
.warning { color: #8a3b00 } th, td { text-align: right; padding: .1rem .7rem; white-space: nowrap }
.row { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(23rem, 100%), 1fr));
  gap: 1rem 1.5rem; margin: 1rem 0 }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th { border-bottom: 1px solid #888 } .scrolls { overflow-x: auto }
.infeasible, .failed { color: #a3261b } .answer { background: #e2f1e2; font-weight: 600 }
figure { margin: 0 } img { width: 100% } figcaption { color: #555; font-size: 14px }
@media (max-width: 36rem) { pre { font-size: 11px; padding: .5rem } }
"""


def document(title: str, body: Iterable[str]) -> str:
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
            *body,
            "</html>\n",
        ]
    )


def table(rows: Sequence[Sequence[Any]], styles: Sequence[str] = ()) -> str:
    """The first row has the headings. Each later one may have a class of the style sheet."""

    def cells(tag: str, row: Sequence[Any]) -> str:
        texts = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row)
        return "".join(f"<{tag}>{escape(text)}" for text in texts)

    body = ""
    for row, style in zip(rows[1:], styles or [""] * len(rows[1:]), strict=True):
        body += (f'<tr class="{style}">' if style else "<tr>") + cells("td", row)
    return f'<div class="scrolls"><table><tr>{cells("th", rows[0])}{body}</table></div>'


def side_by_side(figures: Iterable[str]) -> str:
    """Related figures, side by side as far as the window is wide enough."""
    return f'<div class="row">{"".join(figures)}</div>'


def figure(caption: str, draw: Callable[..., Any]) -> str:
    return embedded(caption, draw(ax=new_axes()))


def new_axes() -> Any:
    return Figure(figsize=(5, 3.7), layout="constrained").subplots()


def embedded(caption: str, ax: Any) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the summary has the names in full
        ax.figure.savefig(image, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
