"""Where to run next, and at which level."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from jaxmfgp._checks.arrays import box, vector
from jaxmfgp._checks.scalars import choice, integer
from jaxmfgp._core.acquisition import Improvement, VarianceDrop, variance_drop
from jaxmfgp._core.types import Array
from jaxmfgp._data.checks import checked_points
from jaxmfgp._decisions import repeats
from jaxmfgp._model import prediction
from jaxmfgp._model.model import Model, chain_of
from jaxmfgp._runtime import programs, scheduler
from jaxmfgp._runtime.lanes import Target
from jaxmfgp._solvers.race import race

_POINTS = 256  # for the variance's integral
_STARTS = 4  # for each level
_CHUNK = 128
_LANES = 8
# A noise-free run counts as made within this share of each input's range: in a box, and among
# candidates.
_NEAR, _SAME = 1e-3, 1e-7
_NEGLIGIBLE = 1e-4  # a gain, in units of the outputs' spread


@dataclass(frozen=True, eq=False, kw_only=True)
class Suggestion:
    """The next run. For a batch, each attribute gains a leading axis.

    Attributes:
        x: (d,), the input.
        level: the level to run there.
        gain_per_cost: (levels,), the best that each level offers; `level` is the largest's.
    """

    x: np.ndarray
    level: Any
    gain_per_cost: np.ndarray


def suggest(
    model: Model,
    *,
    bounds: ArrayLike | None = None,
    candidates: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    goal: str = "surrogate",
    n: int | None = None,
    seed: int = 0,
) -> Suggestion:
    """The input and level with the largest expected gain per unit cost.

    Args:
        model: the fit so far.
        bounds: the box to search, as one (lower, upper) pair per input: in order, or by name in a
            dict or DataFrame.
        candidates: inputs to pick from instead. The variance is then averaged over them, or over
            `bounds` if those are given too.
        costs: of one run at each level, cheapest first; `inf` rules a level out.
        goal: "surrogate" lowers the top level's average variance; "minimize" and "maximize" seek
            its optimum.
        n: the size of a batch; each pick assumes that the earlier ones came out as predicted.
        seed: fixes the result.

    A noise-free run is never repeated. A `FitWarning` says when nothing is left to gain.
    """
    choice("goal", goal, ["surrogate", "minimize", "maximize"])
    prices, width = _checked_costs(costs, len(model.params)), len(model.params[0].length_scales)
    rng = np.random.default_rng(integer("seed", seed, 0))
    options = None if candidates is None else checked_points(candidates, model.input_names, width)
    if options is not None and not len(options):
        raise ValueError("candidates is empty; pass at least one row.")
    if bounds is not None:
        region = box(bounds, width, model.input_names)
        reference = _sobol(_POINTS, region, rng)
    elif options is not None:
        region = options.min(0), options.max(0)
        reference = options[rng.permutation(len(options))[: 4 * _POINTS]]
    else:
        raise ValueError("Say where to look: pass bounds=[(lower, upper), ...] or candidates=.")

    picks: list[tuple[np.ndarray, int, np.ndarray]] = []
    count, spent = 1 if n is None else integer("n", n), []
    levels, exact = np.flatnonzero(prices < np.inf), repeats.noise_free_levels(model)
    reach = (region[1] - region[0]) * (_NEAR if options is None else _SAME)
    spread = np.asarray(model.levels[-1].z).std() + 1e-100
    negligible = np.log(_NEGLIGIBLE * spread) * (2 if goal == "surrogate" else 1)
    while len(picks) < count:
        if picks:
            model = _as_if_run(model, *picks[-1][:2])
        criterion = _criterion(model, goal, reference, region)
        if options is None:
            points, table = _search(model, criterion, levels, region, rng)
        else:
            points = np.broadcast_to(options, (len(levels), *options.shape))
            table = _screen(criterion, options, levels)
        room = repeats.room(model, levels, points, reach)
        table = np.where(exact[levels, None] & (room <= 1), -np.inf, table)
        if np.isneginf(values := table.max(1)).all():
            break
        best, gains = int((values - np.log(prices[levels])).argmax()), np.zeros(len(prices))
        gains[levels] = np.exp(values) / prices[levels]
        spent.append(values.max() < negligible)
        # With nothing to gain, a run is best spent where it could surprise the model.
        merit = room if spent[-1] and exact[levels[best]] else table
        picks.append((points[best, merit[best].argmax()].copy(), int(levels[best]), gains))
    repeats.report(spent, count)
    x, level, gains = picks[0] if n is None else map(np.array, zip(*picks, strict=True))
    return Suggestion(x=x, level=level, gain_per_cost=gains)


def _checked_costs(costs: Any, count: int) -> np.ndarray:
    if costs is None and count > 1:
        raise ValueError(f"Pass costs: one for each of the {count} levels, such as costs=(1, 10).")
    costs = np.atleast_1d(1.0 if costs is None else costs)
    ruled_out = costs == np.inf
    prices = vector("costs", np.where(ruled_out, 1, costs) if ruled_out.any() else costs, count)
    if prices.min() <= 0 or ruled_out.all():
        raise ValueError(f"costs is {costs.tolist()}; pass positive costs, at least one finite.")
    return np.where(ruled_out.ravel(), np.inf, prices)


def _sobol(n: int, region: tuple[np.ndarray, np.ndarray], rng: np.random.Generator) -> np.ndarray:
    lower, upper = region
    return lower + qmc.Sobol(len(lower), rng=rng).random(n) * (upper - lower)


def _as_if_run(model: Model, x: np.ndarray, level: int) -> Model:
    known = model.levels[level].noise
    noise = None if isinstance(known, str) else np.mean(np.asarray(known))
    z = model.predict_mean(x[None], level=level)
    return model.update(x[None], z, level=level, noise=noise, refit=False)


def _criterion(
    model: Model, goal: str, reference: np.ndarray, region: tuple[np.ndarray, np.ndarray]
) -> VarianceDrop | Improvement:
    layers = chain_of(model)
    if goal == "surrogate":
        return programs.run(variance_drop, layers, reference)
    sign = np.array(1.0 if goal == "minimize" else -1.0)
    return Improvement(layers, sign, _best_seen(model, sign, region)[1])


def _best_seen(
    model: Model, sign: Array, region: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The best of the top level's inputs, once moved into the region, and its latent mean."""
    seen = np.clip(model.levels[-1].x, *region)
    (means,) = prediction.in_chunks(prediction.latent_mean, chain_of(model), seen)
    best = np.argmin(sign * means)
    return seen[best], means[best]


def _screen(criterion: Any, x: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The log gains (levels, rows)."""
    chunks = np.resize(x, (-(-len(x) // _CHUNK), _CHUNK, x.shape[1]))
    log_gain = partial(programs.run, type(criterion).log_gain, criterion)
    table = np.array([[log_gain(chunk, np.full(_CHUNK, k)) for chunk in chunks] for k in levels])
    if np.isnan(table).any():
        raise ValueError("The gain is not finite; keep to where the model's functions are defined.")
    return table.reshape(len(levels), -1)[:, : len(x)]


def _search(
    model: Model,
    criterion: Any,
    levels: np.ndarray,
    region: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """For each level, local optima and then a sample, with their log gains.

    The level rides along as a pinned last coordinate.
    """
    lower, upper = region
    pool = _sobol(_CHUNK if isinstance(criterion, VarianceDrop) else 4 * _CHUNK, region, rng)
    if isinstance(criterion, Improvement):  # its peak can be too narrow for a sample to find
        best, _ = _best_seen(model, criterion.sign, region)
        offsets = rng.normal(size=(32, len(best))) * np.geomspace(1e-3, 0.1, 32)[:, None]
        pool[-32:] = np.clip(best + offsets * (upper - lower), *region)
    screened = _screen(criterion, pool, levels)
    order = np.argsort(-screened, axis=1)[:, :_STARTS]
    starts = np.column_stack([pool[order.ravel()], np.repeat(levels, _STARTS)])
    rows = max(len(layer.support) for layer in criterion.layers)
    target = Target(
        _cost_and_gradient,
        criterion,
        size=len(lower) + 1,
        rows=rows,
        lanes=_LANES,
        stage="suggesting",
    )
    limits = np.append(lower, 0), np.append(upper, levels.max())
    step = np.append(np.where(upper > lower, upper - lower, 1.0) / 8, 1.0)
    (ends,) = scheduler.run_all([race(target, starts, limits, step, tolerance=5e-3)])
    optima = ends.points[:, :-1].reshape(len(levels), _STARTS, -1)
    points = np.concatenate([optima, np.broadcast_to(pool, (len(levels), *pool.shape))], axis=1)
    return points, np.hstack([-ends.costs.reshape(-1, _STARTS), screened])


def _cost_and_gradient(point: Array, criterion: Any) -> tuple[Array, Array]:
    def cost(point: Array) -> Array:
        return -criterion.log_gain(point[None, :-1], point[-1:].round().astype(int))[0]

    return jax.value_and_grad(cost)(point)
