"""Where to run next, and at which level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._checks import scalars
from jaxmfgp._checks.arrays import vector
from jaxmfgp._checks.labels import chosen_columns
from jaxmfgp._data import inputs
from jaxmfgp._decisions import criteria, repeats
from jaxmfgp._decisions.region import Region
from jaxmfgp._decisions.search import search
from jaxmfgp._model.model import Model, coded_levels, names_of, shares_of

_POINTS = 256  # for the variance's integral
# A noise-free run counts as made within this share of each input's range: in a box, and among
# candidates.
_NEAR, _SAME = 1e-3, 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class Suggestion:
    """The next run. For a batch, each attribute gains a leading axis.

    Attributes:
        x: (d,), the input. With categories it is an array of objects, which holds their labels.
        level: the level to run there.
        gain_per_cost: (levels,), the best that each level offers; `level` is the largest's.
    """

    x: np.ndarray
    level: Any
    gain_per_cost: np.ndarray


def suggest(
    model: Model,
    *,
    bounds: Any = None,
    candidates: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    goal: str = "surrogate",
    output: int | str | None = None,
    integer: Sequence[int | str] | int | str | None = None,
    n: int | None = None,
    seed: int = 0,
) -> Suggestion:
    """The input and level with the largest expected gain per unit cost.

    Args:
        model: the fit so far.
        bounds: the box to search, as one (lower, upper) pair per input: in order, or by name in a
            dict or DataFrame. A categorical input has a list of labels instead; None, or leaving
            it out of a dict, allows all.
        candidates: inputs to pick from instead. The variance is then averaged over them, or over
            `bounds` if those are given too.
        costs: of one run at each level, cheapest first; `inf` rules a level out.
        goal: "surrogate" lowers the top level's average variance; "minimize" and "maximize" seek
            its optimum.
        output: which of several the goal concerns. Without it, "surrogate" serves them all.
        integer: inputs that take whole numbers only, by name or position.
        n: the size of a batch; each pick assumes that the earlier ones came out as predicted.
        seed: fixes the result.

    A noise-free run is never repeated. A `FitWarning` says when nothing is left to gain.
    """
    scalars.choice("goal", goal, ["surrogate", "minimize", "maximize"])
    rng = np.random.default_rng(scalars.integer("seed", seed, 0))
    count = 1 if n is None else scalars.integer("n", n)
    prices, names = _checked_costs(costs, len(coded_levels(model))), names_of(model)
    region, options, reference = _where_to_look(model, bounds, candidates, integer, rng)
    if output is not None:
        model = model.output(output)
    elif goal != "surrogate" and model.parts[0] is not model:
        raise ValueError(f"The model has several outputs; say which to {goal}, with output=.")

    picks: list[tuple[np.ndarray, int, np.ndarray]] = []
    parts, spent = list(model.parts), []
    levels, exact = np.flatnonzero(prices < np.inf), repeats.noise_free_levels(model)
    reach = (region.upper - region.lower) * (_NEAR if options is None else _SAME)
    reach[region.integers] = 0.5
    while len(picks) < count:
        if picks:
            parts = [_as_if_run(part, *picks[-1][:2]) for part in parts]
        if goal == "surrogate":
            criterion = criteria.for_surrogate(parts, shares_of(model), reference)
        else:
            criterion = criteria.for_optimum(parts[0], 1.0 if goal == "minimize" else -1.0, region)
        if options is None:
            points, table = search(criterion, levels, region, rng)
        else:
            points = np.broadcast_to(options, (len(levels), *options.shape))
            table = criterion.log_gains(options, levels)
        room = repeats.room(parts[0], levels, points, reach)
        table = np.where(exact[levels, None] & (room <= 1), -np.inf, table)
        if np.isneginf(values := table.max(1)).all():
            break
        best, gains = int((values - np.log(prices[levels])).argmax()), np.zeros(len(prices))
        gains[levels] = np.exp(values) / prices[levels]
        spent.append(values.max() < criterion.negligible)
        # With nothing to gain, a run is best spent where it could surprise the model.
        merit = room if spent[-1] and exact[levels[best]] else table
        picks.append((points[best, merit[best].argmax()].copy(), int(levels[best]), gains))
    repeats.report(spent, count)
    x, level, gains = picks[0] if n is None else map(np.array, zip(*picks, strict=True))
    return Suggestion(x=inputs.decoded(x, names), level=level, gain_per_cost=gains)


def _where_to_look(
    model: Model, bounds: Any, candidates: Any, integer: Any, rng: np.random.Generator
) -> tuple[Region, np.ndarray | None, np.ndarray]:
    """The region, the candidates if there are any, and the points to average the variance over."""
    names, width = names_of(model), np.shape(coded_levels(model)[0].x)[1]
    whole = chosen_columns("integer", integer, [*map(names.of_input, range(width))])
    options = None if candidates is None else inputs.encoded("x", candidates, names, width)
    if options is not None and not len(options):
        raise ValueError("candidates is empty; pass at least one row.")
    if options is not None and (broken := np.argwhere(options[:, whole] % 1)).size:
        row, name = broken[0, 0], names.of_input(whole[broken[0, 1]])
        raise ValueError(f"Row {row} of candidates has no integer for {name}; round or drop it.")
    if bounds is None and options is not None:
        codes = {i: np.unique(options[:, i]) for i in names.categories}
        region = Region(options.min(0), options.max(0), codes, whole)
        return region, options, options[rng.permutation(len(options))[: 4 * _POINTS]]
    if bounds is None and len(names.categories) < width:
        raise ValueError("Say where to look: pass bounds=[(lower, upper), ...] or candidates=.")
    region = Region.checked(bounds, names, width, whole)
    return region, options, region.sample(_POINTS, rng)


def _checked_costs(costs: Any, count: int) -> np.ndarray:
    if costs is None and count > 1:
        raise ValueError(f"Pass costs: one for each of the {count} levels, such as costs=(1, 10).")
    costs = np.atleast_1d(1.0 if costs is None else costs)
    ruled_out = costs == np.inf
    prices = vector("costs", np.where(ruled_out, 1, costs) if ruled_out.any() else costs, count)
    if prices.min() <= 0 or ruled_out.all():
        raise ValueError(f"costs is {costs.tolist()}; pass positive costs, at least one finite.")
    return np.where(ruled_out.ravel(), np.inf, prices)


def _as_if_run(model: Model, point: np.ndarray, level: int) -> Model:
    x, known = inputs.decoded(point[None], names_of(model)), coded_levels(model)[level].noise
    noise = None if isinstance(known, str) else np.mean(np.asarray(known))
    z = model.predict_mean(x, level=level)
    return model.update(x, z, level=level, noise=noise, refit=False)
