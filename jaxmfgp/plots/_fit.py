"""The fitted function and its data, and whether to trust it: its validation and optimisation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxmfgp import metrics
from jaxmfgp._data.checks import vector
from jaxmfgp._data.scalars import level_index
from jaxmfgp._data.words import listed
from jaxmfgp._errors import requires
from jaxmfgp._model.model import Model, parts_of
from jaxmfgp.plots._axes import View, labelled, name_categories, new_axes, thinned

with requires("plot"):
    from matplotlib.ticker import MaxNLocator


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

    Rows fade with their distance from that line, and bad rows are left out.

    Args:
        model: the fit.
        along: the input on the horizontal axis, by name or position.
        at: (d,), where the other inputs are held. The default is the top level's median, or its
            commonest category.
        bounds: the (lower, upper) of that input; by default, its range in the data.
        output: which of several, by name or position.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    ax, view = ax or new_axes(1)[0], View(model, output)
    index, centre = view.position(along), view.centre(at)
    values, line = view.line(index, centre, bounds)
    for k in range(len(view.x_by_level)):
        p, colour, is_top = view.predict(line, k), f"C{k}", k == len(view.x_by_level) - 1
        shift = (
            0.15 * (k - (len(view.x_by_level) - 1) / 2) if index in view.inputs.categories else 0
        )
        if index in view.inputs.categories:
            style: dict[str, Any] = {"fmt": "_", "markersize": 14, "elinewidth": 3, "alpha": 0.7}
            reach = np.abs(p.interval() - p.mean)
            ax.errorbar(values + shift, p.mean, reach, color=colour, label=f"level {k}", **style)
        else:
            ax.fill_between(values, *p.interval(), color=colour, alpha=0.2, linewidth=0)
            ax.plot(values, p.mean, color=colour, label=f"level {k}")
        if index not in view.inputs.lacking.get(k, ()):
            x, z = thinned(*view.rows(k))
            opacity = view.nearness(x, centre, k, index).clip(0.12, 1) * (1 if is_top else 0.6)
            size = 30 if is_top else 10
            ax.scatter(x[:, index] + shift, z, s=size, color=colour, alpha=opacity, zorder=2 + k)
    if bounds is not None:
        ax.set_xlim(values[0], values[-1])
    ax.legend()
    labelled(ax, view.inputs[index].name, view.output_name)
    name_categories(ax.xaxis, view.inputs.categories.get(index))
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
    """A level's mean and standard deviation over two inputs, side by side.

    Args:
        model: the fit.
        along: the two inputs, by name or position.
        at: (d,), where the other inputs are held. The default is the top level's median, or its
            commonest category.
        bounds: a (lower, upper) pair for each of them; by default, their ranges in the data.
        level: from 0, the cheapest; -1 is the top.
        output: which of several, by name or position.
        axes: two, to draw on; by default, a new figure.

    Returns:
        The two axes.
    """
    view = View(model, output)
    pair = [view.position(name) for name in along]
    if len(set(pair)) != 2:
        raise ValueError(f"along is {along!r}; name two different inputs.")
    first, second = np.meshgrid(*view.axes(pair, bounds, 80))
    grid = np.tile(view.centre(at), (first.size, 1))
    grid[:, pair] = np.column_stack([first.ravel(), second.ravel()])
    p, (x,) = view.predict(grid, level), thinned(view.x_by_level[level][:, pair])
    is_shown = not {*pair} & {*view.inputs.lacking.get(level % len(view.x_by_level), ())}
    left, right = new_axes(2) if axes is None else axes
    panels = [(left, p.mean, "mean", "viridis"), (right, p.sd, "standard deviation", "magma")]
    across, up = (0.5 if i in view.inputs.categories else 0.0 for i in pair)
    for ax, values, title, colours in panels:
        mesh = ax.pcolormesh(first, second, values.reshape(first.shape), cmap=colours)
        ax.figure.colorbar(mesh, ax=ax)
        ax.set_xlim(first.min() - across, first.max() + across)
        ax.set_ylim(second.min() - up, second.max() + up)
        if is_shown:
            ax.scatter(x[:, 0], x[:, 1], s=14, color="white", edgecolors="black", linewidths=0.6)
        horizontal, vertical = (view.inputs[i].name for i in pair)
        labelled(ax, horizontal, vertical, f"{view.output_name}: {title}")
        for axis, index in zip((ax.xaxis, ax.yaxis), pair, strict=True):
            name_categories(axis, view.inputs.categories.get(index))
    return left, right


def curves(
    model: Model,
    *,
    at: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Every level's mean and 95% confidence band across all the outputs, at one point.

    Args:
        model: a fit of m outputs, such as a spectrum.
        at: (d,), the point; by default, the top level's median.
        positions: (m,), the outputs' places on the horizontal axis, such as their frequencies.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    if parts_of(model).is_single:
        raise ValueError("The model has one output, and so no curve; use fit_slice.")
    ax, view = ax or new_axes(1)[0], View(model, 0)
    point = view.inputs.decoded(view.centre(at)[None])
    for k in range(len(view.x_by_level)):
        p = model.predict(point, level=k)
        count = p.mean.shape[1]
        places = np.arange(count) if positions is None else vector("positions", positions, count)
        lower, upper = p.interval()
        ax.fill_between(places, lower[0], upper[0], color=f"C{k}", alpha=0.25, linewidth=0)
        ax.plot(places, p.mean[0], color=f"C{k}", label=f"level {k}")
    ax.legend()
    return labelled(ax, "output" if positions is None else "position", "mean and 95% band")


def link(
    model: Model,
    *,
    level: int = -1,
    source: int | None = None,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """A level's outputs against the mean of the level below at the same inputs.

    Points on a line or a curve mean that the level below says much about this one.

    Args:
        model: the fit.
        level: the upper of the two; -1 is the top.
        source: above unordered sources, which of them to show; by default, the last.
        output: which of several, by name or position.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    view = View(model, output)
    index = level_index(level, len(view.x_by_level))
    if not (parents := parts_of(model).levels[index].parents):
        raise ValueError(f"Level {index} has no level below it; choose a higher one.")
    below = parents[-1] if source is None else level_index(source, len(view.x_by_level))
    if below not in parents:
        raise ValueError(f"Level {index} is not built on level {below}; use {listed(parents)}.")
    ax, (x, z) = ax or new_axes(1)[0], thinned(*view.rows(index))
    p, name = view.predict(x, below), view.output_name
    reach = np.abs(p.interval() - p.mean)
    ax.errorbar(p.mean, z, xerr=reach, fmt="o", markersize=4, elinewidth=0.8)
    return labelled(ax, f"{name} as level {below} predicts it", f"{name} at level {index}")


def function_samples(
    model: Model,
    *,
    n: int = 12,
    along: int | str = 0,
    at: ArrayLike | None = None,
    output: int | str = 0,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Functions from the top level's posterior, drawn over a `fit_slice`.

    Args:
        model: the fit.
        n: how many functions.
        along: the input on the horizontal axis, by name or position.
        at: (d,), where the other inputs are held. The default is the top level's median, or its
            commonest category.
        output: which of several, by name or position.
        seed: fixes them.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    ax, view = fit_slice(model, along=along, at=at, output=output, ax=ax), View(model, output)
    values, line = view.line(view.position(along), view.centre(at), None)
    samples = model.output(view.output).sample_functions(n, seed=seed)(view.inputs.decoded(line))
    ax.plot(values, samples.reshape(n, -1).T, color="black", linewidth=0.6, alpha=0.5)
    return ax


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
    observed, mean, lower, upper = thinned(*arrays[:, ~np.isnan(arrays[0])])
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
        rivals = [(i, s) for i, s in ends if s.rows == rows]
        best = max(s.log_likelihood for _, s in rivals)
        group = [(i, best - s.log_likelihood) for i, s in rivals if s.status == status]
        ax.plot(*np.transpose(group), "o", label=f"{status}, {rows} rows")
    ax.set_yscale("symlog", linthresh=0.1)
    ax.set_ylim(max(1.0, 2 * ax.dataLim.y1), -0.02)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    count = len(report.starts)
    title = f"{report.stage}: {count - len(ends)} of {count} starts failed"
    return labelled(ax, "start", "log-likelihood below the best", title)


def em_history(model: Model, *, level: int = -1, ax: Axes | None = None) -> Axes:
    """An upper level's log-likelihood through the EM iterations, and at the final estimate.

    Only the plain model and the paper's run EM. For any other, the axes say so.

    Args:
        model: a fit of one output.
        level: one above level 0; -1 is the top.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    data = parts_of(model).levels[level]
    report = _report(model, data.index)
    if not data.parents:
        raise ValueError("EM runs only on the levels above the lowest; choose one of those.")
    ax = ax or new_axes(1)[0]
    if not report.em_history:
        ax.set_axis_off()
        return labelled(ax, "", "", f"{report.stage} was fitted without EM")
    ax.plot(report.em_history, "o-", markersize=4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return labelled(ax, "EM iteration; the last point is the estimate", "log-likelihood")


def _report(model: Model, stage: int) -> Any:
    if not parts_of(model).is_single:
        raise ValueError("The model has several outputs; pass one of model.parts.")
    if not -len(model.reports) <= stage < len(model.reports):
        raise ValueError(
            f"The model has {len(model.reports)} reports, so none at {stage}; refit it."
        )
    return model.reports[stage]
