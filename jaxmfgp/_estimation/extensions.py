"""The further parameters of a structured level. At 0 each is off, so all share their programs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxmfgp._covariance import categorical as categories
from jaxmfgp._covariance.warp import warp
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._parameters.context import Subproblem
from jaxmfgp._parameters.space import Parameter, Prior
from jaxmfgp._parameters.transforms import Fixed, Linear, Log

MOST_ROUGHNESS = 0.999
_LIKENESS_WIDTHS = np.array([0.7, 0.7, 0.5])  # of a category's place, and of its log-distance
_SHARED_WIDTH = 1.0


def declared(problem: Subproblem) -> Iterator[Parameter]:
    # Saved with the warps, since more rows would move the data's range.
    for name, value in (("input_lower", problem.level.corner), ("input_range", problem.level.span)):
        yield Parameter(name=name, label=None, guess=value, transform=Fixed(value))
    for declare in (warps, noise_coefs, roughness):
        parameter = declare(problem)
        value = np.asarray(problem.held.get(parameter.name, 0 * parameter.guess))
        yield parameter if parameter.name in problem.free else _held(parameter, value)
    if problem.level.index:
        yield link(problem)
    yield from (likeness(problem, column) for column in problem.level.categories)


def warps(problem: Subproblem) -> Parameter:
    level, centre = problem.level, np.zeros(len(problem.level.span))
    varies = level.varies & level.is_numeric
    if "warps" in problem.free:
        inherited = np.asarray(problem.inherited.get("warps", centre))
        centre = inherited if inherited.any() else _evening_warps(level) * varies
    return Parameter(
        name="warps",
        label="warp {input}",
        is_optional=True,
        guess=centre,
        transform=Linear(np.ones(len(centre))),
        bounds=(-25.0 * varies, 40.0 * varies),
        starts=(centre - 1, centre + 1),
        prior=Prior(centre, (2 + np.abs(centre) / 2) * varies),
        is_penalised=True,
    )


def noise_coefs(problem: Subproblem) -> Parameter:
    level, d = problem.level, len(problem.level.span)
    orders = np.arange(1, max(8 // d, 2) + 1)
    inherited = np.asarray(problem.inherited.get("noise_coefs", np.zeros(d * len(orders))))
    widths = np.outer(level.varies & level.is_numeric, 2.0 / orders / np.sqrt(d)).ravel()
    return Parameter(
        name="noise_coefs",
        label=None,
        guess=inherited,
        transform=Linear(np.ones(len(inherited))),
        bounds=(-10.0 * (widths > 0), 10.0 * (widths > 0)),
        starts=(inherited - 0.1, inherited + 0.1),
        step=0.5,
        prior=Prior(inherited, widths / 3 if inherited.any() else widths),
        is_penalised=True,
    )


def roughness(problem: Subproblem) -> Parameter:
    """Only replicates show it within a level; otherwise the level above chooses it."""
    return Parameter(
        name="roughness",
        label="share of it that repeats",
        is_optional=True,
        domain="0 or more",
        guess=np.array(0.5),
        transform=Linear(np.array(1.0)),
        bounds=(0.0, MOST_ROUGHNESS),
        starts=(0.2, 0.9),
        step=0.2,
    )


def link(problem: Subproblem) -> Parameter:
    is_on = "link" in problem.free and problem.below is not None
    extent = float(np.ptp(np.asarray(problem.below.mean))) if problem.below else 0.0
    unit = np.array(1 / extent if is_on and extent > 0 else 0.0)
    return Parameter(
        name="link",
        label="1 / length scale on the level below",
        is_optional=True,
        domain="0 or more",
        guess=2 * unit,
        transform=Log(unit),
        bounds=(-5.0 * is_on, 5.0 * is_on),
        starts=(-0.5, 2.0),
        prior=Prior(2 * unit, 1.0 * is_on),
        is_penalised=True,
    )


def likeness(problem: Subproblem, column: int) -> Parameter:
    """Its prior leaves the categories equally far apart, or as the level below has them."""
    level, name = problem.level, categories.parameter_name(column)
    count, codes = level.categories[column], level.x[:, column].astype(int)
    centre = np.asarray(problem.inherited.get(name, np.zeros(count * categories.PER_CATEGORY + 1)))
    # Equal distances are a saddle, so the search starts from the order of the mean outputs.
    totals = np.bincount(codes, level.detrended(level.z) / level.spread, count)
    effects = totals / (np.bincount(codes, minlength=count) + 1)
    start = np.append(np.c_[effects, 0.1 * np.cos(np.arange(count)), np.zeros(count)], 0.0)
    start *= level.varies[column]
    widths = np.append(np.tile(_LIKENESS_WIDTHS, count), _SHARED_WIDTH) * level.varies[column]
    parameter = Parameter(
        name=name,
        label=None,
        guess=centre if np.abs(centre).max() > 0.2 else start,
        transform=Linear(np.ones(len(centre))),
        bounds=(centre - 8 * widths, centre + 8 * widths),
        starts=(centre - widths / 2, centre + widths / 2),
        step=0.5,
        prior=Prior(centre, widths),
        is_penalised=True,
    )
    if name in problem.free:
        return parameter
    return _held(parameter, centre if centre.any() else 0.02 * start)


def _held(parameter: Parameter, value: np.ndarray) -> Parameter:
    return replace(parameter, guess=value, bounds=(value, value), prior=None)


def _evening_warps(level: LevelData) -> np.ndarray:
    """The warps that spread each input's values most evenly: designs follow the natural scale."""
    strengths, best = np.arange(-15.0, 30.5, 0.5), []
    for column in ((level.x[:: -(-len(level) // 2000)] - level.corner) / level.span).T:
        values = np.unique(column)
        evenly = np.linspace(values[0], values[-1], len(values))
        gaps = ((warp(values[:, None], strengths) - evenly[:, None]) ** 2).sum(0)
        # Uniform values leave gaps of about 1/6 in all, which should move nothing.
        best.append(strengths[(gaps + 0.05 * np.abs(strengths)).argmin()])
    return np.array(best)
