"""Plots of a fitted model. Each takes and returns Matplotlib axes; they need the `plot` extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp import metrics
from jaxmfgp._checks.arrays import vector
from jaxmfgp._data.inputs import decoded
from jaxmfgp._decisions.view import View
from jaxmfgp._extras import requires
from jaxmfgp._model.model import Model, coded_levels

with requires("plot"):
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.ticker import MaxNLocator

__all__ = ["coverage", "curves", "em_history", "fit_slice", "leave_one_out", "maps", "starts"]

_MOST_MARKERS = 3000


def fit_slice(
    model: Model,
    *,
    along: int | str = 0,
    at: ArrayLike | None = None,
    bounds: tuple[float, float] | None = None,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Every level's mean, 95% confidence band and data, along one input.

    The other inputs are held at the point `at`, by default the top level's median or commonest
    category, and rows fade with their distance from that line. `output` picks one of several.
    """
    ax, view = ax or _new_axes(1)[0], View(model, output)
    index, centre = view.position(along), view.centre(at)
    (values,) = view.axes([index], None if bounds is None else [bounds], 300)
    line = np.tile(centre, (len(values), 1))
    line[:, index] = values
    for k in range(len(view.inputs)):
        p, colour, is_top = view.predict(line, k), f"C{k}", k == len(view.inputs) - 1
        shift = 0.15 * (k - (len(view.inputs) - 1) / 2) * (index in view.names.categories)
        if index in view.names.categories:
            style: dict[str, Any] = {"fmt": "_", "markersize": 14, "elinewidth": 3, "alpha": 0.7}
            reach = np.abs(p.interval() - p.mean)
            ax.errorbar(values + shift, p.mean, reach, color=colour, label=f"level {k}", **style)
        else:
            ax.fill_between(values, *p.interval(), color=colour, alpha=0.2, linewidth=0)
            ax.plot(values, p.mean, color=colour, label=f"level {k}")
        if index not in view.names.lacking.get(k, ()):
            x, z = _thinned(view.inputs[k], view.outputs[k])
            opacity = view.nearness(x, centre, k, index).clip(0.12, 1) * (1 if is_top else 0.6)
            size = 30 if is_top else 10
            ax.scatter(x[:, index] + shift, z, s=size, color=colour, alpha=opacity, zorder=2 + k)
    if bounds is not None:
        ax.set_xlim(values[0], values[-1])
    ax.legend()
    _labelled(ax, view.names.of_input(index), view.output_name)
    _name_categories(ax.xaxis, view.names.categories.get(index))
    return ax


def maps(
    model: Model,
    *,
    along: tuple[int | str, int | str] = (0, 1),
    at: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    level: int = -1,
    output: int | str = 0,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """A level's mean and latent standard deviation over two inputs, the others held at `at`."""
    view = View(model, output)
    pair = [view.position(name) for name in along]
    if len(set(pair)) != 2:
        raise ValueError(f"along is {along!r}; name two different inputs.")
    first, second = np.meshgrid(*view.axes(pair, bounds, 80))
    grid = np.tile(view.centre(at), (first.size, 1))
    grid[:, pair] = np.column_stack([first.ravel(), second.ravel()])
    p, (x,) = view.predict(grid, level), _thinned(view.inputs[level][:, pair])
    is_shown = not {*pair} & {*view.names.lacking.get(level % len(view.inputs), ())}
    left, right = _new_axes(2) if axes is None else axes
    panels = [(left, p.mean, "mean", "viridis"), (right, p.sd, "standard deviation", "magma")]
    across, up = (0.5 * (i in view.names.categories) for i in pair)
    for ax, values, title, colours in panels:
        mesh = ax.pcolormesh(first, second, values.reshape(first.shape), cmap=colours)
        ax.figure.colorbar(mesh, ax=ax)
        ax.set_xlim(first.min() - across, first.max() + across)
        ax.set_ylim(second.min() - up, second.max() + up)
        if is_shown:
            ax.scatter(x[:, 0], x[:, 1], s=14, color="white", edgecolors="black", linewidths=0.6)
        horizontal, vertical = map(view.names.of_input, pair)
        _labelled(ax, horizontal, vertical, f"{view.output_name}: {title}")
        for axis, index in zip((ax.xaxis, ax.yaxis), pair, strict=True):
            _name_categories(axis, view.names.categories.get(index))
    return left, right


def curves(
    model: Model,
    *,
    at: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Every level's mean and 95% confidence band across the outputs, at the point `at`.

    `positions` places the outputs on the horizontal axis, as their frequencies or times do.
    """
    if model.parts[0] is model:
        raise ValueError("The model has one output, and so no curve; use fit_slice.")
    ax, view = ax or _new_axes(1)[0], View(model, 0)
    point = decoded(view.centre(at)[None], view.names)
    for k in range(len(view.inputs)):
        p = model.predict(point, level=k)
        count = p.mean.shape[1]
        places = np.arange(count) if positions is None else vector("positions", positions, count)
        lower, upper = p.interval()
        ax.fill_between(places, lower[0], upper[0], color=f"C{k}", alpha=0.25, linewidth=0)
        ax.plot(places, p.mean[0], color=f"C{k}", label=f"level {k}")
    ax.legend()
    return _labelled(ax, "output" if positions is None else "position", "mean and 95% band")


def leave_one_out(model: Model, *, output: int | str | None = None, ax: Axes | None = None) -> Axes:
    """Predicted against observed at the top level, with leave-one-out 95% prediction intervals.

    Several outputs are shown together, unless `output` picks one.
    """
    ax, check, view = ax or _new_axes(1)[0], model.leave_one_out(), View(model, output or 0)
    arrays = np.array([check.observed, check.mean, *check.interval()])
    is_pooled = output is None and arrays.ndim == 3
    arrays = arrays.reshape(4, -1) if is_pooled or arrays.ndim == 2 else arrays[..., view.output]
    observed, mean, lower, upper = _thinned(*arrays)
    reach = np.maximum([mean - lower, upper - mean], 0)
    ax.errorbar(observed, mean, reach, fmt="o", markersize=2 if is_pooled else 4, elinewidth=0.8)
    ax.axline((observed[0], observed[0]), slope=1, color="grey", linewidth=1)
    name = "outputs" if is_pooled else view.output_name
    return _labelled(ax, f"observed {name}", "predicted without that row, 95% interval")


def coverage(
    truth: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike,
    *,
    label: str = "coverage",
    ax: Axes | None = None,
) -> Axes:
    """The curve of `metrics.coverage_curve`. Below the diagonal, intervals are too narrow."""
    ax = ax or _new_axes(1)[0]
    text = f"{label} (IAE {metrics.iae(truth, mean, variance):.3f})"
    ax.plot(*metrics.coverage_curve(truth, mean, variance), label=f" {text}")  # "_" would hide it
    ax.plot([0, 1], [0, 1], color="grey", linewidth=1)
    for entry in ax.legend().get_texts():
        entry.set_parse_math(False)
    return _labelled(ax, "probability of the interval", "share of values inside")


def starts(model: Model, *, stage: int = -1, ax: Axes | None = None) -> Axes:
    """How far each start of `model.reports[stage]` ended below the best on as many rows."""
    ax, report = ax or _new_axes(1)[0], _report(model, stage)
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
    return _labelled(ax, "start", "log-likelihood below the best", title)


def em_history(model: Model, *, level: int = -1, ax: Axes | None = None) -> Axes:
    """An upper level's log-likelihood through the EM iterations, and at the final estimate."""
    history = _report(model, range(len(coded_levels(model)))[level]).em_history
    if not history:
        raise ValueError("EM runs only on the levels above the lowest; choose one of those.")
    ax = ax or _new_axes(1)[0]
    ax.plot(history, "o-", markersize=4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _labelled(ax, "EM iteration; the last point is the estimate", "log-likelihood")


def _new_axes(count: int) -> Any:
    import matplotlib.pyplot as plt  # chooses a backend, so only when no axes are given

    size = (5 * count + 1.4, 4.2)
    return plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]


def _labelled(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        if text:
            setter(text, parse_math=False, usetex=False)  # users' names stay text
    return ax


def _report(model: Model, stage: int) -> Any:
    if model.parts[0] is not model:
        raise ValueError("The model has several outputs; pass one of model.parts.")
    if not -len(model.reports) <= stage < len(model.reports):
        raise ValueError(
            f"The model has {len(model.reports)} reports, so none at {stage}; refit it."
        )
    return model.reports[stage]


def _name_categories(axis: Axis, labels: Sequence[Any] | None) -> None:
    if labels is not None:
        turn = 90 * (axis is axis.axes.xaxis and sum(len(str(label)) for label in labels) > 40)
        axis.set_ticks(range(len(labels)), [*map(str, labels)], parse_math=False, rotation=turn)


def _thinned(*arrays: np.ndarray) -> list[np.ndarray]:
    return [array[:: -(-len(array) // _MOST_MARKERS)] for array in arrays]
