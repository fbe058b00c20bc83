"""The results of `sensitivity`, `propagate`, `pareto_front` and `suggest`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmfgp._data.checks import chosen_columns
from jaxmfgp._decisions.pareto import ParetoFront
from jaxmfgp._decisions.propagation import Propagation, curve_of
from jaxmfgp._decisions.sensitivity import Sensitivity
from jaxmfgp._decisions.suggestion import Suggestion
from jaxmfgp._model.model import Model
from jaxmfgp.plots._axes import View, labelled, name_categories, new_axes, thinned

_STAR: dict[str, Any] = {"s": 220, "marker": "*", "edgecolors": "black", "zorder": 5}


def sensitivity(result: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """Each input's first-order and total index with its interval, the largest at the top.

    Args:
        result: from `jaxmfgp.sensitivity`.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    ax, order = ax or new_axes(1)[0], np.argsort(result.total, kind="stable")
    for label, shift, values, ends in [
        ("alone", 0.19, result.first, result.first_interval),
        ("with its interactions", -0.19, result.total, result.total_interval),
    ]:
        reach = np.abs(np.array(ends) - values)[:, order]
        ax.barh(np.arange(len(order)) + shift, values[order], 0.36, xerr=reach, label=label)
    name_categories(ax.yaxis, [result.input_names[i] for i in order])
    ax.legend(loc="lower right")
    interval = f"{100 * result.interval_probability:g}% interval"
    return labelled(ax, f"share of the variance, with {interval}", "")


def propagation(result: Propagation, *, ax: Axes | None = None) -> Axes:
    """The output's distribution function with its band, and the threshold if there is one.

    Args:
        result: from `jaxmfgp.propagate`.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    ax, (shares, quantiles, lower, upper) = ax or new_axes(1)[0], curve_of(result)
    ax.plot(quantiles, shares, label="estimate")
    band = f"{100 * result.interval_probability:g}% interval"
    ax.fill_betweenx(shares, lower, upper, alpha=0.25, linewidth=0, label=band)
    if result.threshold is not None:
        label = f"probability {result.side}: {result.tail_probability:.3g}"
        ax.axvline(result.threshold, color="C3", linestyle="--", label=label)
    ax.legend(loc="upper left")
    return labelled(ax, result.output_name, "probability of a lower value")


def pareto_front(
    result: ParetoFront, *, along: tuple[int | str, int | str] = (0, 1), ax: Axes | None = None
) -> Axes:
    """The predicted trade-off between two objectives, with each design's confidence intervals.

    Args:
        result: from `pareto_front`.
        along: the two objectives to show, by name or by position in the goal. The first of any
            others sets the colour.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    names = [*result.goal]
    if len(names) < 2:
        raise ValueError("A front of one objective is a single design; print it instead.")
    across, upward = chosen_columns("along", along, names)
    ax, reach = ax or new_axes(1)[0], np.abs(np.array(result.interval) - result.mean)
    x, y = result.mean[:, across], result.mean[:, upward]
    label = f"{100 * result.interval_probability:g}% intervals"
    errors: dict[str, Any] = {"xerr": reach[..., across], "yerr": reach[..., upward]}
    ax.errorbar(x, y, fmt="none", color="0.6", elinewidth=0.8, label=label, **errors)
    titles = [f"{name} ({direction})" for name, direction in result.goal.items()]
    third = next((j for j in range(len(names)) if j not in (across, upward)), None)
    colours = None if third is None else result.mean[:, third]
    points = ax.scatter(x, y, c=colours, s=18, zorder=3, label="predicted front")
    if third is not None:
        ax.figure.colorbar(points, ax=ax).set_label(titles[third], parse_math=False, usetex=False)
    ax.legend()
    return labelled(ax, titles[across], titles[upward])


def suggestion(
    model: Model,
    result: Suggestion,
    *,
    along: tuple[int | str, int | str] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """The suggested runs among those that were made.

    Args:
        model: the fit.
        result: from `jaxmfgp.suggest`.
        along: the two inputs to show. With only one input, the vertical axis is the level.
        ax: where to draw; by default, a new figure.

    Returns:
        The axes.
    """
    ax, view = ax or new_axes(1)[0], View(model, 0)
    shown = [0] if view.width == 1 else [view.position(name) for name in along]
    picks = view.inputs.coded("The suggestion", np.atleast_2d(result.x))
    for k, made in enumerate(view.x_by_level):
        is_shown = not {*shown} & {*view.inputs.lacking.get(k, ())}
        for rows, label, style in [
            (thinned(made)[0] if is_shown else made[:0], "made", {"s": 10 + 14 * k, "alpha": 0.6}),
            (picks[np.ravel(result.level) == k], "suggested", _STAR),
        ]:
            if len(rows):
                up = rows[:, shown[1]] if view.width > 1 else np.full(len(rows), k)
                ax.scatter(
                    rows[:, shown[0]], up, color=f"C{k}", label=f"level {k}, {label}", **style
                )
    for axis, index in zip((ax.xaxis, ax.yaxis), shown, strict=False):
        name_categories(axis, view.inputs.categories.get(index))
    if view.width == 1:
        ax.set_yticks(range(len(view.x_by_level)))
    ax.legend()
    across, upward, *_ = *(view.inputs[i].name for i in shown), "level"
    return labelled(ax, across, upward)
