"""Where to run next, and at which level."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._data import scalars
from jaxmfgp._data.checks import aligned, per_input, row_names, shape_of
from jaxmfgp._data.dataset import level_of_each
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.options import MOST_AT_ONCE
from jaxmfgp._data.words import in_words
from jaxmfgp._decisions import distributions
from jaxmfgp._decisions.arguments import QuestionArguments, checked_question
from jaxmfgp._decisions.distributions import Extent
from jaxmfgp._decisions.goals.threshold import TAIL_POOL
from jaxmfgp._decisions.question import Variables
from jaxmfgp._decisions.runs import Runs
from jaxmfgp._decisions.search import next_runs
from jaxmfgp._errors import FitWarning
from jaxmfgp._model.model import Model, parts_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Suggestion:
    """The next run. For a batch, each attribute gains a leading axis.

    Attributes:
        x: (d,), the input. With categories it is an array of objects, which holds their labels.
        level: the level to run there.
        gain_per_cost: (levels,), the best gain per unit cost that each level offers. The level
            with the largest one is chosen.
        position: its row among the `candidates`; None without those.
        name: that row's label in the index, if the candidates are a DataFrame.
    """

    x: np.ndarray
    level: Any
    gain_per_cost: np.ndarray
    position: Any = None
    name: Any = None
    _input_names: tuple[str, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        lines = []
        for point, level, gains, name in zip(
            np.atleast_2d(self.x),
            np.ravel(self.level),
            np.atleast_2d(self.gain_per_cost),
            np.broadcast_to(np.array(self.name, object), np.size(self.level)),
            strict=True,
        ):
            where = in_words(self._input_names or Inputs.real(len(point)).names, point)
            where = where if name is None else f"candidate {name}, with {where}"
            offers = ", ".join(f"{gain:.3g}" for gain in gains)
            lines.append(f"Run level {level} at {where} (gain per cost by level: {offers})")
        return "\n".join(lines)


def suggest(
    model: Model,
    *,
    bounds: Any = None,
    candidates: ArrayLike | None = None,
    allowed: Any = None,
    costs: Any = None,
    fidelity: Mapping[Any, Any] | None = None,
    goal: str | Mapping[Any, str] = "surrogate",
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

    Most calls need only `bounds`, `costs` and `goal`. A run is repeated only on evidence of noise,
    and a `FitWarning` says when nothing is left to gain.

    Args:
        model: the fit so far.
        bounds: the box to search, as one (lower, upper) pair per input: in order, or by name in a
            dict or DataFrame. A categorical input has a list of labels instead; None, or leaving
            it out of a dict, allows all. Listed values and steps are as in `Campaign`.
        candidates: inputs (rows, d) to pick from instead. An optimum keeps to those within any
            `bounds`. A variance is averaged over `bounds` if they are given, and else over these.
        allowed: known limits on the inputs, which no pick breaks: a function from an array of
            points (n, d) to n booleans, a `scipy.optimize.LinearConstraint`, or a list of those.
            An equation, such as that shares sum to 1, must be a `LinearConstraint`.
        costs: of one run at each level, cheapest first; `inf` rules a level out. Each is a number,
            or a function from points (n, d) to n costs. A model of one level takes one as it is.
        fidelity: inputs that only set a run's accuracy, with the values that you care about, as
            in `{"mesh_size": 0.1}`. Gains are those at these values, wherever the run is made.
        goal: "surrogate" lowers the top level's average variance; "minimize" and "maximize" seek
            its optimum; "threshold" spends runs where the side of the threshold is in doubt. A
            dict such as `{"drag": "minimize", "lift": "maximize"}` seeks the Pareto front of up to
            four outputs, by name or position.
        output: which of several the goal concerns. Without it, "surrogate" serves them all.
        threshold: for that goal, in the output's units.
        inputs: their distribution, as for `propagate`, by which "surrogate" and "threshold" then
            weight the points. Without bounds or candidates, runs keep to its range.
        constraints: for an optimum or a front, the (lower, upper) limits of outputs, by name or
            position; None leaves an end open.
        integer: inputs that take whole numbers only, by name or position.
        pending: runs that are under way: a `Suggestion`, a pair of inputs (rows, d) and their
            levels, or a list of suggestions. Inputs alone are at the top level, unless they are
            a DataFrame with a column "level".
        failed: runs that gave no result, in the same forms. The search learns from them where
            runs fail, and keeps away.
        n: the size of a batch; each pick assumes that the earlier ones came out as predicted.
        seed: fixes the result.

    Returns:
        The run or, with `n`, the batch of runs.

    Raises:
        ValueError: an argument is wrong, no point is allowed, or every run on offer has been made.

    >>> import jaxmfgp as mf
    >>> model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
    >>> pick = mf.suggest(model, bounds=[(0, 2)], costs=(1, 10), goal="minimize")
    >>> bool(0.6 < pick.x[0] < 0.9)  # the function is least at 0.75
    True
    """
    rng = np.random.default_rng(scalars.integer("seed", seed, 0))
    count, extent = 1 if n is None else scalars.integer("n", n, most=MOST_AT_ONCE), Extent.of(model)
    variables, samples = extent.variables, None
    if inputs is not None:
        (samples,) = distributions.checked(inputs, extent).batches(TAIL_POOL, 1, rng)
    given = QuestionArguments(
        bounds=bounds,
        candidates=candidates,
        allowed=allowed,
        integer=integer,
        fidelity=fidelity,
        costs=costs,
        goal=goal,
        output=output,
        threshold=threshold,
        constraints=constraints,
    )
    question = checked_question(variables, given, samples)
    runs = Runs.joined(
        *(Runs.of(x, level, "done") for level, x in enumerate(extent.x_by_level)),
        _runs("failed", failed, variables),
        _runs("pending", pending, variables),
    )
    picks = next_runs(parts_of(model), question, runs, count, rng)
    _report([pick.is_spent for pick in picks], count, has_failures="failed" in runs.statuses)
    x, level, gains, _ = picks[0] if n is None else map(np.array, zip(*picks, strict=True))
    found: dict[str, Any] = {}
    if candidates is not None:
        rows, labels = [question.position_of(pick.x) for pick in picks], row_names(candidates)
        found["position"] = rows[0] if n is None else np.array(rows)
        found["name"] = labels and np.array(labels, object)[found["position"]]
    x = variables.inputs.decoded(x)
    return Suggestion(
        x=x, level=level, gain_per_cost=gains, _input_names=variables.inputs.names, **found
    )


def _runs(what: str, runs: Any, variables: Variables) -> Runs:
    """The runs that `suggest` is given as `what`, which is also their status."""
    width = len(variables.inputs)
    level: Any = -1
    if runs is None or (isinstance(runs, list | tuple) and not runs):
        return Runs.of(np.zeros((0, width)), 0, what)
    runs = [runs] if isinstance(runs, Suggestion) else runs
    if isinstance(runs, list | tuple) and all(isinstance(own, Suggestion) for own in runs):
        runs, level = np.vstack([own.x for own in runs]), np.hstack([own.level for own in runs])
    elif isinstance(runs, tuple) and len(runs) == 2 and _is_with_levels(what, runs, width):
        runs, level = aligned({what: runs[0], f"levels of {what}": runs[1]})
    elif "level" in getattr(runs, "columns", ()) and "level" not in variables.inputs.names:
        runs, level = runs.drop(columns="level"), runs["level"]
    if width > 1 and (isinstance(runs, Mapping) or shape_of(runs) == (width,)):  # one point
        runs = np.array([per_input(what, runs, variables.inputs.given_names)], object)
    x = variables.inputs.coded(what, runs)
    return Runs.of(x, level_of_each(level, len(x), variables.n_levels), what)


def _is_with_levels(what: str, pair: tuple[Any, Any], width: int) -> bool:
    """Whether a tuple of two holds inputs and their levels, rather than two points."""
    first, second = map(shape_of, pair)
    if len(first) == 2 or first != second or isinstance(pair[0], Mapping):
        return True
    if width == 1 and np.asarray(pair[1]).dtype.kind in "iu" and math.prod(first) == 1:
        raise ValueError(
            f"{what} is {pair!r}, which may be two runs, or one run and its level; pass the inputs "
            f"as a table, as in {what}=([[0.3]], 0) or {what}=[[0.3], [0.7]]."
        )
    return math.prod(first) != width


def _report(spent: Sequence[bool], wanted: int, *, has_failures: bool) -> None:
    """Say so if nothing is left to gain. `spent` says that of each pick."""
    reason = "has been made already, and has no noise"
    if has_failures:
        reason += ", or is near a failed one"
    exhausted = f"every other run on offer {reason}"
    if not spent:
        raise ValueError(
            f"Nothing is left to gain: every run on offer {reason}. "
            "Stop, or pass other bounds or candidates."
        )
    if len(spent) < wanted:
        message = f"The batch has only {len(spent)} run(s): {exhausted}. Nothing is left to gain."
    elif any(spent):
        which = f" from pick {spent.index(True)} on" if wanted > 1 else ""
        message = (
            f"Nothing is left to gain{which}, by this model. Stop, or widen the search; further "
            "runs can only check the model."
        )
    else:
        return
    warnings.warn(message, FitWarning, stacklevel=3)
