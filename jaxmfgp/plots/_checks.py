"""Whether to trust a fit: its validation, and its optimisation."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxmfgp import metrics
from jaxmfgp._errors import requires
from jaxmfgp._model.model import Model, parts_of
from jaxmfgp.plots._axes import View, labelled, new_axes, thinned

with requires("plot"):
    from matplotlib.ticker import MaxNLocator


def leave_one_out(model: Model, *, output: int | str | None = None, ax: Axes | None = None) -> Axes:
    """Predicted against observed at the top level, with leave-one-out 95% prediction intervals.

    Args:
        model: the fit.
        output: which of several, by name or position; by default, all together.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    ax, check, view = ax or new_axes(1)[0], model.leave_one_out(), View(model, output or 0)
    arrays = np.array([check.observed, check.mean, *check.interval()])
    is_pooled = output is None and arrays.ndim == 3
    arrays = arrays.reshape(4, -1) if is_pooled or arrays.ndim == 2 else arrays[..., view.output]
    observed, mean, lower, upper = thinned(*arrays)
    reach = np.maximum([mean - lower, upper - mean], 0)
    ax.errorbar(observed, mean, reach, fmt="o", markersize=2 if is_pooled else 4, elinewidth=0.8)
    ax.axline((observed[0], observed[0]), slope=1, color="grey", linewidth=1)
    name = "outputs" if is_pooled else view.output_name
    return labelled(ax, f"observed {name}", "predicted without that row, 95% interval")


def coverage(
    truth: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike,
    *,
    label: str = "coverage",
    ax: Axes | None = None,
) -> Axes:
    """The curve of `metrics.coverage_curve`. Below the diagonal, intervals are too narrow.

    Args:
        truth: the true values, (n,) or (n, m).
        mean: their predictions, of the same shape.
        variance: the predictions' variances, (n,) or (n, m).
        label: the curve's name in the legend.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes(1)[0]
    text = f"{label} (IAE {metrics.iae(truth, mean, variance):.3f})"
    ax.plot(*metrics.coverage_curve(truth, mean, variance), label=f" {text}")  # "_" would hide it
    ax.plot([0, 1], [0, 1], color="grey", linewidth=1)
    for entry in ax.legend().get_texts():
        entry.set_parse_math(False)
    return labelled(ax, "probability of the interval", "share of values inside")


def starts(model: Model, *, stage: int = -1, ax: Axes | None = None) -> Axes:
    """How far each start of an optimisation ended below the best one that ran on as many rows.

    Args:
        model: a fit of one output.
        stage: the optimisation's position in `model.reports`.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    ax, report = ax or new_axes(1)[0], _report(model, stage)
    if not report.starts:
        ax.set_axis_off()
        return labelled(ax, "", "", f"{report.stage} was sampled, and had no starts")
    ends = [(i, s) for i, s in enumerate(report.starts) if s.status != "failed"]
    for status, rows in sorted({(s.status, s.rows) for _, s in ends}):
        best = max(s.log_likelihood for _, s in ends if s.rows == rows)
        group = [
            (i, best - s.log_likelihood) for i, s in ends if (s.status, s.rows) == (status, rows)
        ]
        ax.plot(*np.transpose(group), "o", label=f"{status}, {rows} rows")
    ax.set_yscale("symlog", linthresh=0.1)
    ax.set_ylim(max(1.0, 2 * ax.dataLim.y1), -0.02)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    title = (
        f"{report.stage}: {len(report.starts) - len(ends)} of {len(report.starts)} starts failed"
    )
    return labelled(ax, "start", "log-likelihood below the best", title)


def em_history(model: Model, *, level: int = -1, ax: Axes | None = None) -> Axes:
    """An upper level's log-likelihood through the EM iterations, and at the final estimate.

    Args:
        model: a fit of one output.
        level: one above level 0; -1 is the top.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    history = _report(model, range(len(parts_of(model).levels))[level]).em_history
    if not history:
        raise ValueError("EM runs only on the levels above the lowest; choose one of those.")
    ax = ax or new_axes(1)[0]
    ax.plot(history, "o-", markersize=4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return labelled(ax, "EM iteration; the last point is the estimate", "log-likelihood")


def _report(model: Model, stage: int) -> Any:
    if model.parts[0] is not model:
        raise ValueError("The model has several outputs; pass one of model.parts.")
    if not -len(model.reports) <= stage < len(model.reports):
        raise ValueError(
            f"The model has {len(model.reports)} reports, so none at {stage}; refit it."
        )
    return model.reports[stage]
