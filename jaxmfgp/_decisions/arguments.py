"""From the arguments of `suggest`, `pareto_front` or a campaign to a checked `Question`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmfgp._data import scalars
from jaxmfgp._data.checks import chosen_columns
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.inputs.logarithmic import LogarithmicInput
from jaxmfgp._data.options import GOALS
from jaxmfgp._decisions.goals.front import Front
from jaxmfgp._decisions.goals.optimum import Optimum
from jaxmfgp._decisions.goals.surrogate import Surrogate
from jaxmfgp._decisions.goals.threshold import Threshold
from jaxmfgp._decisions.limits import Limits
from jaxmfgp._decisions.question import Costs, Fidelity, Goal, Question, Variables
from jaxmfgp._decisions.region import Region

SIGNS = {"minimize": 1.0, "maximize": -1.0}
_MOST_OBJECTIVES = 4  # the boxes of a hypervolume multiply with each further one


@dataclass(frozen=True, eq=False, kw_only=True)
class QuestionArguments:
    """The arguments of `suggest` that state its question, before they are checked."""

    bounds: Any = None
    candidates: Any = None
    allowed: Any = None
    integer: Any = None
    fidelity: Any = None
    costs: Any = None
    goal: Any = None
    output: Any = None
    threshold: Any = None
    constraints: Any = None


def checked_question(
    variables: Variables,
    given: QuestionArguments,
    samples: np.ndarray | None = None,
    *,
    is_front: bool = False,
) -> Question:
    """A front's points are designs, not runs: they are free, and have the target fidelity."""
    prices = np.ones(variables.n_levels) if is_front else given.costs
    costs = Costs.checked(prices, variables.n_levels, variables.inputs)
    if is_front:
        goal = _goal_of_objectives(variables, given.goal, given.constraints)
    else:
        goal = _goal(variables, given)
    if samples is not None and goal.seeks_designs:
        raise ValueError("An optimum has no use for inputs=; pass bounds or candidates.")
    inputs, bounds = _with_whole(variables.inputs, given.integer), given.bounds
    limits = Limits.checked(given.allowed, inputs)
    fidelity = Fidelity.checked(given.fidelity, variables)

    offered = candidates = None
    if given.candidates is not None:
        offered = _candidates(given.candidates, inputs)
        limits = limits and limits.for_candidates(offered)
        offered = fidelity.at_targets(offered) if is_front else offered
        candidates = offered if limits is None else _allowed(offered, limits)
    spanned = None
    if bounds is None:
        spanned = samples if candidates is None else candidates
    if goal.seeks_designs:  # an optimum may lie in any decade
        inputs = inputs.changed({i: LogarithmicInput.of(inputs[i]) for i in variables.steep})
    if spanned is not None:
        region = Region.spanned(spanned, inputs)
    elif bounds is None and not all(own.default_bounds for own in inputs):
        raise ValueError("Say where to look: pass bounds=[(lower, upper), ...] or candidates=.")
    else:
        region = Region.checked(bounds, inputs)
    if is_front:
        region = region.holding(np.flatnonzero(fidelity.is_fidelity).tolist(), fidelity.targets)
    if candidates is not None and goal.seeks_designs:
        candidates = _within(candidates, region)
    region = region.within(limits, is_searched=candidates is None or bounds is not None)
    where = region, candidates, offered, fidelity, spanned is not None
    return Question(variables, goal, costs, *where, samples)


def _goal(variables: Variables, given: QuestionArguments) -> Goal:
    goal, output, threshold = given.goal, given.output, given.threshold
    if not isinstance(goal, Mapping):
        scalars.choice("goal", goal, GOALS)
    elif output is not None:
        raise ValueError("A dict as the goal names its outputs itself; drop output=.")
    if (goal == "threshold") != (threshold is not None):
        raise ValueError("goal='threshold' and threshold= go together; pass both, or neither.")
    if isinstance(goal, str) and goal in SIGNS:
        goal = {variables.one_output(output, goal): goal}
    if isinstance(goal, Mapping):
        return _goal_of_objectives(variables, goal, given.constraints)
    if given.constraints:
        raise ValueError("constraints need an optimum; pass goal='minimize' or 'maximize'.")
    if threshold is None:
        return Surrogate([] if output is None else [variables.one_output(output, "model")])
    threshold = scalars.number("threshold", threshold)
    position = variables.one_output(output, "compare with the threshold")
    return Threshold([position], threshold=threshold)


def _goal_of_objectives(variables: Variables, goal: Any, constraints: Any) -> Goal:
    """`goal` is a dict of "minimize" or "maximize" by output."""
    if not isinstance(goal, Mapping) or not 1 <= len(goal) <= _MOST_OBJECTIVES:
        raise ValueError(
            f"goal is {goal!r}; pass a dict of up to {_MOST_OBJECTIVES} outputs, such as "
            "{'drag': 'minimize', 'lift': 'maximize'}. Others can be constraints."
        )
    if not isinstance(constraints := constraints or {}, Mapping):
        raise ValueError("constraints must be a dict, such as {'stress': (None, 250)}.")
    for key, direction in goal.items():
        scalars.choice(f"The goal for {key}", direction, SIGNS)
    labels, limits = variables.outputs, dict[int, np.ndarray]()
    columns = chosen_columns("goal", [*goal], labels)
    if len({*columns}) < len(columns):
        raise ValueError("goal names an output twice; give each once.")
    for key, pair in constraints.items():
        (j,) = chosen_columns("constraints", [key], labels)
        limits[j] = _limits(key, pair).clip(*limits.get(j, (-np.inf, np.inf)))
    signs = np.array([SIGNS[direction] for direction in goal.values()])
    return (Optimum if len(columns) == 1 else Front)(columns, signs, limits)


def _limits(key: Any, pair: Any) -> np.ndarray:
    try:
        lower, upper = pair
        ends = -np.inf if lower is None else lower, np.inf if upper is None else upper
        limits = np.array(ends, float)
    except (TypeError, ValueError):
        limits = np.full(2, np.nan)
    if limits.shape != (2,) or not limits[0] < limits[1]:
        raise ValueError(
            f"The constraint on {key} is {pair!r}; pass (lower, upper), with lower below upper and "
            "None for an open end."
        )
    return limits


def _with_whole(inputs: Inputs, integer: Any) -> Inputs:
    whole = chosen_columns("integer", integer, inputs.names)
    if texts := [inputs[i].name for i in whole if i in inputs.categories]:
        raise ValueError(
            f"integer has {texts[0]}, which is categorical; list its labels in the bounds."
        )
    return inputs.changed({i: replace(inputs[i], is_whole=True) for i in whole})


def _candidates(given: Any, inputs: Inputs) -> np.ndarray:
    candidates = inputs.coded("x", given)
    if not len(candidates):
        raise ValueError("candidates is empty; pass at least one row.")
    if (broken := np.argwhere(candidates[:, inputs.whole] % 1)).size:
        row, name = broken[0, 0], inputs[inputs.whole[broken[0, 1]]].name
        raise ValueError(f"Row {row} of candidates has no integer for {name}; round or drop it.")
    return candidates


def _allowed(candidates: np.ndarray, limits: Limits) -> np.ndarray:
    if not (is_allowed := limits.allow(candidates, np.abs(candidates).max(0))).any():
        raise ValueError("No candidate is allowed; check the limits, or pass other candidates.")
    return candidates[is_allowed]


def _within(candidates: np.ndarray, region: Region) -> np.ndarray:
    if not (is_within := region.holds(candidates)).any():
        raise ValueError("No candidate lies within the bounds; widen them, or drop bounds=.")
    return candidates[is_within]
