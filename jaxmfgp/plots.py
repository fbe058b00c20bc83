"""Plots of a fitted model. Each takes and returns Matplotlib axes; they need the `plot` extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp import metrics
from jaxmfgp._checks.arrays import box, vector
from jaxmfgp._checks.labels import per_input, positions
from jaxmfgp._extras import requires
from jaxmfgp._model.model import Model

with requires("plot"):
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator

__all__ = ["coverage", "em_history", "fit_slice", "leave_one_out", "maps", "starts"]

_MOST_MARKERS = 3000


def fit_slice(
    model: Model,
    *,
    along: int | str = 0,
    at: ArrayLike | None = None,
    bounds: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Every level's mean, 95% confidence band and data, along one input.

    The other inputs are held at the point `at`, by default the top level's median, and rows fade
    with their distance from that line.
    """
    ax, index = ax or _new_axes(1)[0], _input_index(model, along)
    centre, seen = _centre(model, at), _all_inputs(model)
    line = np.tile(centre, (300, 1))
    (lower,), (upper,) = _region(seen[:, [index]], None if bounds is None else [bounds])
    line[:, index] = np.linspace(lower, upper, len(line))
    spans = np.where(np.ptp(seen, axis=0) > 0, np.ptp(seen, axis=0), 1.0)
    for k, level in enumerate(model.levels):
        p, colour, is_top = model.predict(line, level=k), f"C{k}", k == len(model.levels) - 1
        ax.fill_between(line[:, index], *p.interval(), color=colour, alpha=0.2, linewidth=0)
        ax.plot(line[:, index], p.mean, color=colour, label=f"level {k}")
        x, z = _thinned(np.asarray(level.x), np.asarray(level.z))
        offsets = (np.delete((x - centre) / spans, index, axis=1) ** 2).sum(1)
        opacity = np.exp(-8 * offsets).clip(0.12, 1) * (1 if is_top else 0.6)
        ax.scatter(
            x[:, index], z, s=30 if is_top else 10, color=colour, alpha=opacity, zorder=2 + k
        )
    if bounds is not None:
        ax.set_xlim(lower, upper)
    ax.legend()
    return _labelled(ax, _input_name(model, index), model.output_name or "z")


def maps(
    model: Model,
    *,
    along: tuple[int | str, int | str] = (0, 1),
    at: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    level: int = -1,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """A level's mean and latent standard deviation over two inputs, the others held at `at`."""
    pair = [_input_index(model, name) for name in along]
    if len(set(pair)) != 2:
        raise ValueError(f"along is {along!r}; name two different inputs.")
    names = model.input_names and [model.input_names[i] for i in pair]
    region = _region(_all_inputs(model)[:, pair], bounds, names or None)
    first, second = np.meshgrid(*np.linspace(*region, 80).T)
    grid = np.tile(_centre(model, at), (first.size, 1))
    grid[:, pair] = np.column_stack([first.ravel(), second.ravel()])
    p, name = model.predict(grid, level=level), model.output_name or "z"
    (x,) = _thinned(np.asarray(model.levels[level].x)[:, pair])
    left, right = _new_axes(2) if axes is None else axes
    panels = [(left, p.mean, "mean", "viridis"), (right, p.sd, "standard deviation", "magma")]
    for ax, values, title, colours in panels:
        mesh = ax.pcolormesh(first, second, values.reshape(first.shape), cmap=colours)
        ax.figure.colorbar(mesh, ax=ax)
        ax.set(xlim=(first.min(), first.max()), ylim=(second.min(), second.max()))
        ax.scatter(x[:, 0], x[:, 1], s=14, color="white", edgecolors="black", linewidths=0.6)
        _labelled(ax, _input_name(model, pair[0]), _input_name(model, pair[1]), f"{name}: {title}")
    return left, right


def leave_one_out(model: Model, *, ax: Axes | None = None) -> Axes:
    """Predicted against observed at the top level, with leave-one-out 95% prediction intervals."""
    ax, check, name = ax or _new_axes(1)[0], model.leave_one_out(), model.output_name or "z"
    observed, mean, lower, upper = _thinned(check.observed, check.mean, *check.interval())
    reach = np.maximum([mean - lower, upper - mean], 0)
    ax.errorbar(observed, mean, reach, fmt="o", markersize=4, elinewidth=0.8)
    ax.axline((observed[0], observed[0]), slope=1, color="grey", linewidth=1)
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
    history = _report(model, range(len(model.levels))[level]).em_history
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
    if not -len(model.reports) <= stage < len(model.reports):
        raise ValueError(
            f"The model has {len(model.reports)} reports, so none at {stage}; refit it."
        )
    return model.reports[stage]


def _all_inputs(model: Model) -> np.ndarray:
    return np.vstack([np.asarray(level.x) for level in model.levels])


def _region(
    seen: np.ndarray, bounds: Any, names: Sequence[str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    return (seen.min(0), seen.max(0)) if bounds is None else box(bounds, seen.shape[1], names)


def _centre(model: Model, at: ArrayLike | None) -> np.ndarray:
    top = np.asarray(model.levels[-1].x)
    if at is None:
        return np.median(top, axis=0)
    return vector("at", np.ravel(per_input("at", at, model.input_names)), top.shape[1])


def _thinned(*arrays: np.ndarray) -> list[np.ndarray]:
    return [array[:: -(-len(array) // _MOST_MARKERS)] for array in arrays]


def _input_index(model: Model, key: int | str) -> int:
    width = len(model.params[0].length_scales)
    if isinstance(key, str):
        return positions([key], [_input_name(model, i) for i in range(width)], "The model")[0]
    if not -width <= key < width:
        raise ValueError(f"The model has no input {key}; use 0 to {width - 1}, or a name.")
    return key % width


def _input_name(model: Model, index: int) -> str:
    return model.input_names[index] if model.input_names else f"x{index}"
