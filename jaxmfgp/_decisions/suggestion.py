"""Where to run next, and at which level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._checks import scalars
from jaxmfgp._checks.arrays import vector
from jaxmfgp._checks.labels import aligned, chosen_columns
from jaxmfgp._data.dataset import level_of_each
from jaxmfgp._data.inputs import decoded, encoded
from jaxmfgp._data.names import Names
from jaxmfgp._decisions import distributions, repeats
from jaxmfgp._decisions.criteria import REFERENCE_POINTS
from jaxmfgp._decisions.extent import Extent
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.goals import Goal
from jaxmfgp._decisions.region import Region
from jaxmfgp._decisions.search import search
from jaxmfgp._model.internals import as_if_run, coded_levels
from jaxmfgp._model.model import Model

# Among which a threshold's doubtful points are sought: in a box, and under a distribution, whose
# tails matter.
_BOX_POOL, _TAIL_POOL = 2**12, 2**16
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
    _names: Names = field(default=Names(), repr=False)

    def __str__(self) -> str:
        lines = []
        for point, level, gains in zip(
            np.atleast_2d(self.x),
            np.ravel(self.level),
            np.atleast_2d(self.gain_per_cost),
            strict=True,
        ):
            where = ", ".join(
                f"{self._names.of_input(i)} = {value if isinstance(value, str) else f'{value:.6g}'}"
                for i, value in enumerate(point)
            )
            offers = ", ".join(f"{gain:.3g}" for gain in gains)
            lines.append(f"Run level {level} at {where} (gain per cost by level: {offers})")
        return "\n".join(lines)


def suggest(
    model: Model,
    *,
    bounds: Any = None,
    candidates: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    goal: str = "surrogate",
    output: int | str | None = None,
    threshold: float | None = None,
    inputs: Any = None,
    constraints: Mapping[Any, tuple[float | None, float | None]] | None = None,
    integer: Sequence[int | str] | int | str | None = None,
    pending: Any = None,
    failed: Any = None,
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
            its optimum; "threshold" spends runs where the side of the threshold is in doubt.
        output: which of several the goal concerns. Without it, "surrogate" serves them all.
        threshold: for that goal.
        inputs: their distribution, as for `propagate`, by which "surrogate" and "threshold" then
            weight the points. Without bounds or candidates, runs keep to its range.
        constraints: for an optimum, the (lower, upper) limits of other outputs, by name or
            position; None leaves an end open.
        integer: inputs that take whole numbers only, by name or position.
        pending: runs that are under way: a `Suggestion`, a pair of inputs (rows, d) and their
            levels, or a list of suggestions. Inputs alone are at the top level, unless they are
            a DataFrame with a column "level".
        failed: runs that gave no result, in the same forms. No level is run near them.
        n: the size of a batch; each pick assumes that the earlier ones came out as predicted.
        seed: fixes the result.

    A noise-free run is never repeated. A `FitWarning` says when nothing is left to gain.
    """
    rng = np.random.default_rng(scalars.integer("seed", seed, 0))
    count = 1 if n is None else scalars.integer("n", n)
    extent, prices = Extent(model), _checked_costs(costs, len(coded_levels(model)))
    names, aim = extent.names, Goal.checked(goal, model, output, threshold, constraints)
    region, options, reference = _where_to_look(
        extent, goal, bounds, candidates, inputs, integer, rng
    )
    lost, failures = _runs("failed", failed, extent), None
    if len(lost[0]):
        failures = Failures.among(*lost, extent.inputs, region)
        reference = failures.replaced(reference)
    parts = aim.parts
    for point, level in zip(*_runs("pending", pending, extent), strict=True):
        parts = [as_if_run(part, point, level) for part in parts]

    picks: list[tuple[np.ndarray, int, np.ndarray]] = []
    spent = []
    levels, exact = np.flatnonzero(prices < np.inf), repeats.noise_free_levels(aim.model)
    reach = (region.upper - region.lower) * (_NEAR if options is None else _SAME)
    reach[region.integers] = 0.5
    while len(picks) < count:
        if picks:
            parts = [as_if_run(part, *picks[-1][:2]) for part in parts]
        criterion = replace(aim.criterion(parts, region, reference, rng), failures=failures)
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
        merit = np.where(table > -np.inf, room, 0) if spent[-1] and exact[levels[best]] else table
        picks.append((points[best, merit[best].argmax()].copy(), int(levels[best]), gains))
    repeats.report(spent, count, has_failures=failures is not None)
    x, level, gains = picks[0] if n is None else map(np.array, zip(*picks, strict=True))
    return Suggestion(x=decoded(x, names), level=level, gain_per_cost=gains, _names=names)


def _where_to_look(
    extent: Extent,
    goal: str,
    bounds: Any,
    candidates: Any,
    inputs: Any,
    integer: Any,
    rng: np.random.Generator,
) -> tuple[Region, np.ndarray | None, np.ndarray]:
    """The region, the candidates if there are any, and the points that the goal concerns."""
    names, width, is_threshold = extent.names, len(extent.lower), goal == "threshold"
    whole = chosen_columns("integer", integer, extent.input_names)
    options = None if candidates is None else _checked_candidates(candidates, extent, whole)
    pool = None
    if inputs is not None:
        if goal in ("minimize", "maximize"):
            raise ValueError("An optimum has no use for inputs=; pass bounds or candidates.")
        (pool,) = distributions.checked(inputs, extent).batches(_TAIL_POOL, 1, rng)
    if bounds is None and (rows := pool if options is None else options) is not None:
        region = Region.spanned(rows, names, whole)
        pool = rows[rng.permutation(len(rows))] if pool is None else pool
    elif bounds is None and len(names.categories) < width:
        raise ValueError("Say where to look: pass bounds=[(lower, upper), ...] or candidates=.")
    else:
        region = Region.checked(bounds, names, width, whole)
    if pool is None:
        pool = region.sample(_BOX_POOL if is_threshold else REFERENCE_POINTS, rng)
    return region, options, pool[: 4 * _TAIL_POOL if is_threshold else 4 * REFERENCE_POINTS]


def _checked_candidates(candidates: Any, extent: Extent, whole: list[int]) -> np.ndarray:
    options = encoded("x", candidates, extent.names, len(extent.lower))
    if not len(options):
        raise ValueError("candidates is empty; pass at least one row.")
    if (broken := np.argwhere(options[:, whole] % 1)).size:
        row, name = broken[0, 0], extent.input_names[whole[broken[0, 1]]]
        raise ValueError(f"Row {row} of candidates has no integer for {name}; round or drop it.")
    return options


def _runs(what: str, runs: Any, extent: Extent) -> tuple[np.ndarray, np.ndarray]:
    """Their coded inputs, and their levels."""
    width = len(extent.lower)
    level: Any = -1
    if runs is None or (isinstance(runs, list | tuple) and not runs):
        return np.zeros((0, width)), np.zeros(0, int)
    runs = [runs] if isinstance(runs, Suggestion) else runs
    if isinstance(runs, list | tuple) and all(isinstance(own, Suggestion) for own in runs):
        runs, level = np.vstack([own.x for own in runs]), np.hstack([own.level for own in runs])
    elif isinstance(runs, tuple) and len(runs) == 2 and np.ndim(runs[0]) == 2:
        runs, level = aligned({what: runs[0], f"levels of {what}": runs[1]})
    elif "level" in getattr(runs, "columns", ()) and "level" not in extent.input_names:
        runs, level = runs.drop(columns="level"), runs["level"]
    x = encoded(what, runs, extent.names, width)
    return x, level_of_each(level, len(x), len(extent.inputs))


def _checked_costs(costs: Any, count: int) -> np.ndarray:
    if costs is None and count > 1:
        raise ValueError(f"Pass costs: one for each of the {count} levels, such as costs=(1, 10).")
    costs = np.atleast_1d(1.0 if costs is None else costs)
    ruled_out = costs == np.inf
    prices = vector("costs", np.where(ruled_out, 1, costs) if ruled_out.any() else costs, count)
    if prices.min() <= 0 or ruled_out.all():
        raise ValueError(f"costs is {costs.tolist()}; pass positive costs, at least one finite.")
    return np.where(ruled_out.ravel(), np.inf, prices)
