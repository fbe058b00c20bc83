"""The paper's six box plots."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfgp._errors import requires
from jaxmfgp._runtime.files import replacing

with requires("plot"):
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

# A column of the table, its label, and its axis' scale.
_PANELS = [
    ("error", "1 - Q²", "log"),
    ("iae_ci", "IAE of confidence intervals", "linear"),
    ("iae_pi", "IAE of prediction intervals", "linear"),
    ("ciw", "mean width of the 95% confidence interval", "log"),
    ("piw", "mean width of the 95% prediction interval", "log"),
    ("seconds", "training time per fit (s)", "log"),
]


def box_plots(table: Any, output: str | os.PathLike[str]) -> list[Path]:
    """Draw the table that `run` returns as six PNG files in the folder `output`.

    Args:
        table: from `run`, or several such tables joined.
        output: the folder. It is made if need be.

    Returns:
        The paths of the files.
    """
    Path(output).mkdir(parents=True, exist_ok=True)
    paths = []
    for column, label, scale in _PANELS:
        paths.append(Path(output) / f"{column}.png")
        with replacing(paths[-1]) as file:
            _box_plot(table, column, label, scale).savefig(file, format="png", dpi=110)
    return paths


def _box_plot(table: Any, column: str, label: str, scale: str) -> Figure:
    sizes, models = table["sizes"].unique(), table["model"].unique()
    figure = Figure(
        figsize=(max(7, 1.5 + 0.27 * len(sizes) * len(models)), 4.4), layout="constrained"
    )
    ax, width = figure.subplots(), 0.8 / len(models)
    for k, model in enumerate(models):
        own = table[table["model"] == model]
        parts = ax.boxplot(
            [own.loc[own["sizes"] == size, column].dropna().astype(float) for size in sizes],
            positions=np.arange(len(sizes)) + (k + 0.5) * width - 0.4,
            widths=0.85 * width,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": f"C{k}"},
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
        )
        # One batch's times are all equal, and a flat box would have no colour.
        centres = np.array([line.get_xydata().mean(0) for line in parts["medians"]])
        ax.plot(*centres.T, "o", color=f"C{k}", markeredgecolor="black", markersize=5, zorder=3)
    if (table[column] > 0).any():
        ax.set_yscale(scale)
        # A few collapsed intervals would otherwise stretch a logarithmic axis over ten decades.
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-3 * table[column].median()))
    ax.set_xticks(range(len(sizes)), map(str, sizes))
    ax.set(xlabel="rows of each level, cheapest first", ylabel=label)
    ax.grid(axis="y", alpha=0.3)
    ax.set_title(str(table["problem"].iloc[0]), parse_math=False)
    handles = [Patch(facecolor=f"C{k}") for k in range(len(models))]
    legend = figure.legend(handles, [f" {m}" for m in models], loc="outside lower center", ncols=5)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
