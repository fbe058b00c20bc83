"""What the user asks of a search, checked once: the goal, where runs may be made, and their costs.

A question holds no model, so it can be asked before there are any results.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._data import scalars
from jaxmfgp._data.checks import chosen_columns, vector
from jaxmfgp._data.formulas import Formula
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.inputs.logarithmic import LogarithmicInput
from jaxmfgp._data.labels import codes_of
from jaxmfgp._data.options import GOALS
from jaxmfgp._decisions.limits import Limits
from jaxmfgp._decisions.region import Region
from jaxmfgp._model.parts import Parts

SIGNS = {"minimize": 1.0, "maximize": -1.0}
_MOST_OBJECTIVES = 4  # the boxes of a hypervolume multiply with each further one


class Variables(NamedTuple):
    """What a question can refer to.

    Attributes:
        outputs: those that are modelled, and then those that `formulas` give.
        steep: the inputs that a model has warped as a logarithm over two decades or more would.
    """

    inputs: Inputs
    outputs: Sequence[str]
    n_levels: int
    steep: tuple[int, ...] = ()
    formulas: Mapping[str, Formula] = MappingProxyType({})

    @property
    def measured(self) -> list[str]:
        """The outputs that runs give, and so the ones that have models."""
        return [name for name in self.outputs if name not in self.formulas]

    def modelled(self, positions: Sequence[int]) -> list[int]:
        """The outputs whose models are needed to predict those at these positions."""
        names: list[str] = []
        for name in (self.outputs[j] for j in positions):
            names += self.formulas[name].needs if name in self.formulas else [name]
        return [*map(self.outputs.index, dict.fromkeys(names))]

    def one_output(self, output: int | str | None, purpose: str) -> int:
        """The position of this output, which may be left out if there is only one."""
        if output is None and len(self.outputs) > 1:
            raise ValueError(
                f"The model has several outputs; say which to {purpose}, with output=."
            )
        return chosen_columns("output", [0 if output is None else output], self.outputs)[0]


class Goal(NamedTuple):
    """With neither signs nor a threshold, the goal is a better surrogate.

    Attributes:
        outputs: the positions of those that it concerns; none for a surrogate of them all.
        signs: for each of those, 1 to minimise it, and -1 to maximise it.
        limits: the (lower, upper) of each constrained output, by its position.
    """

    outputs: list[int]
    signs: np.ndarray
    limits: dict[int, np.ndarray]
    threshold: float | None = None

    @classmethod
    def checked(
        cls, variables: Variables, goal: Any, output: Any, threshold: Any, constraints: Any
    ) -> "Goal":
        if not isinstance(goal, Mapping):
            scalars.choice("goal", goal, GOALS)
        elif output is not None:
            raise ValueError("A dict as the goal names its outputs itself; drop output=.")
        if (goal == "threshold") != (threshold is not None):
            raise ValueError("goal='threshold' and threshold= go together; pass both, or neither.")
        if isinstance(goal, str) and goal in SIGNS:
            goal = {variables.one_output(output, goal): goal}
        if isinstance(goal, Mapping):
            return cls.of_objectives(variables, goal, constraints)
        if constraints:
            raise ValueError("constraints need an optimum; pass goal='minimize' or 'maximize'.")
        if threshold is None and output is None:
            return cls([], np.zeros(0), {})
        threshold = None if threshold is None else scalars.number("threshold", threshold)
        position = variables.one_output(output, "compare with the threshold")
        return cls([position], np.zeros(0), {}, threshold)

    @classmethod
    def of_objectives(cls, variables: Variables, goal: Any, constraints: Any) -> "Goal":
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
        return cls(columns, signs, limits)

    def directions(self, variables: Variables) -> dict[str, str]:
        """The goal as a dict by the objectives' names; empty unless it is an optimum or a front."""
        words = ["minimize" if sign > 0 else "maximize" for sign in self.signs]
        return {variables.outputs[j]: word for j, word in zip(self.outputs, words, strict=False)}

    @property
    def involved(self) -> list[int]:
        """The `outputs`, and then any others that are constrained."""
        return [*dict.fromkeys([*self.outputs, *self.limits])]


class Fidelity(NamedTuple):
    """The inputs that only set a run's accuracy, such as a mesh size, and their target values."""

    is_fidelity: np.ndarray  # (d,)
    targets: np.ndarray  # (d,), coded; 0 for the other inputs

    @classmethod
    def checked(cls, fidelity: Any, variables: Variables) -> "Fidelity":
        if not isinstance(fidelity := {} if fidelity is None else fidelity, Mapping):
            raise ValueError("fidelity must be a dict, such as {'mesh_size': 0.1}.")
        width, labels = len(variables.inputs), variables.inputs.categories
        is_fidelity, targets = np.zeros(width, bool), np.zeros(width)
        columns = chosen_columns("fidelity", [*fidelity], variables.inputs.names)
        for i, value in zip(columns, fidelity.values(), strict=True):
            place = f"The fidelity of {variables.inputs[i].name}"
            if is_fidelity[i]:
                raise ValueError(f"{place} is given twice; give it once.")
            is_fidelity[i] = True
            if i in labels:
                (targets[i],) = codes_of([value], labels[i], place)
            else:
                targets[i] = scalars.number(place, value)
        return cls(is_fidelity, targets)

    def at_targets(self, x: Any) -> Any:
        """The points with their fidelities at the targets. NumPy in gives NumPy out."""
        return x.__array_namespace__().where(self.is_fidelity[None], self.targets[None], x)


@dataclass(frozen=True, eq=False)
class Costs:
    """A run costs its level's `fixed` number, times the value of that level's function, if any."""

    fixed: np.ndarray  # inf rules a level out
    functions: Mapping[int, Callable[[np.ndarray], Any]]
    inputs: Inputs

    @classmethod
    def checked(cls, costs: Any, count: int, inputs: Inputs) -> "Costs":
        if costs is None and count > 1:
            raise ValueError(
                f"Pass costs: one for each of the {count} levels, such as costs=(1, 10)."
            )
        if callable(costs) and count > 1:
            raise ValueError(
                f"costs is one function, but there are {count} levels; pass a list with a function "
                "or a number for each."
            )
        entries = np.atleast_1d(1.0 if costs is None else costs)
        functions = {k: entry for k, entry in enumerate(entries) if callable(entry)}
        ruled_out = entries == np.inf
        numbers = [
            1.0 if k in functions or np.all(ruled_out[k]) else e for k, e in enumerate(entries)
        ]
        fixed = vector("costs", np.array(numbers, object), count)
        if fixed.min() <= 0 or ruled_out.all():
            raise ValueError(
                f"costs is {entries.tolist()}; pass positive costs, at least one finite."
            )
        return cls(np.where(ruled_out.ravel(), np.inf, fixed), functions, inputs)

    @property
    def levels(self) -> np.ndarray:
        """Those that may be run."""
        return np.flatnonzero(self.fixed < np.inf)

    def log_at(self, x: np.ndarray, level: int) -> np.ndarray:
        """The logarithm of the cost of a run at each of these coded points."""
        return np.log(self.at(x, level))

    def at(self, x: np.ndarray, level: int) -> np.ndarray:
        if level not in self.functions:
            return np.full(len(x), self.fixed[level])
        points = self.inputs.decoded(x.copy())
        values = np.asarray(self.functions[level](points), float)
        if values.shape not in [(len(x),), (len(x), 1)]:
            raise ValueError(
                f"The cost function of level {level} gave shape {values.shape} for points of shape "
                f"{x.shape}; return one cost for each row."
            )
        if not (is_sound := values.ravel() > 0).all():
            row = is_sound.argmin()
            raise ValueError(
                f"The cost of level {level} is {values.flat[row]:g} at {points[row].tolist()}; "
                "return positive costs, or inf to rule a run out."
            )
        return values.ravel()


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


@dataclass(frozen=True, eq=False)
class Question:
    """All that `suggest` and `pareto_front` are asked. Points are coded.

    Attributes:
        candidates: the allowed ones; None if the region is to be searched.
        offered: all the candidates, in the user's order.
        is_spanned: whether the region is only the box round the candidates or the samples.
        samples: of any distribution of the inputs, by which points are then weighted.
        ambition: in a search for an optimum, how far the value to beat moves from the best so far
            to the likely optimum, from 0 to 1. A campaign lowers it as its budget ends.
    """

    variables: Variables
    goal: Goal
    costs: Costs
    region: Region
    candidates: np.ndarray | None
    offered: np.ndarray | None
    fidelity: Fidelity
    is_spanned: bool
    samples: np.ndarray | None
    ambition: float = 0.5

    @classmethod
    def checked(
        cls,
        variables: Variables,
        given: QuestionArguments,
        samples: np.ndarray | None = None,
        *,
        is_front: bool = False,
    ) -> "Question":
        """A front's points are designs, not runs: they are free, and have the target fidelity."""
        prices = np.ones(variables.n_levels) if is_front else given.costs
        costs = Costs.checked(prices, variables.n_levels, variables.inputs)
        if is_front:
            goal = Goal.of_objectives(variables, given.goal, given.constraints)
        else:
            goal = Goal.checked(
                variables, given.goal, given.output, given.threshold, given.constraints
            )
        if samples is not None and len(goal.signs):
            raise ValueError("An optimum has no use for inputs=; pass bounds or candidates.")
        inputs, bounds = _with_whole(variables.inputs, given.integer), given.bounds
        limits = Limits.checked(given.allowed, inputs, for_candidates=given.candidates is not None)
        fidelity = Fidelity.checked(given.fidelity, variables)

        offered = candidates = None
        if given.candidates is not None:
            offered = _candidates(given.candidates, inputs)
            offered = fidelity.at_targets(offered) if is_front else offered
            candidates = offered if limits is None else _allowed(offered, limits)
        spanned = None
        if bounds is None:
            spanned = samples if candidates is None else candidates
        if len(goal.signs):  # an optimum may lie in any decade
            inputs = inputs.changed({i: LogarithmicInput.of(inputs[i]) for i in variables.steep})
        if spanned is not None:
            region = Region.spanned(spanned, inputs)
        elif bounds is None and not all(own.default_bounds for own in inputs):
            raise ValueError("Say where to look: pass bounds=[(lower, upper), ...] or candidates=.")
        else:
            region = Region.checked(bounds, inputs)
        if is_front:
            region = region.holding(np.flatnonzero(fidelity.is_fidelity).tolist(), fidelity.targets)
        if candidates is not None and len(goal.signs):
            candidates = _within(candidates, region)
        region = region.within(limits, is_searched=candidates is None or bounds is not None)
        where = region, candidates, offered, fidelity, spanned is not None
        return cls(variables, goal, costs, *where, samples)

    @property
    def modelled(self) -> list[int]:
        """The outputs whose models the goal needs; none for a surrogate of them all."""
        return self.variables.modelled(self.goal.involved)

    def holding(self, columns: list[int], point: np.ndarray) -> "Question":
        """The question with these inputs fixed at their values in `point`."""
        is_searched = self.region.polytope is not None
        region = self.region.holding(columns, point)
        region = region.within(self.region.limits, is_searched=is_searched)
        if self.candidates is None:
            return replace(self, region=region)
        if not (is_held := region.holds(self.candidates)).any():
            raise ValueError("No candidate has the values that are to be held; hold others.")
        return replace(self, region=region, candidates=self.candidates[is_held])

    def position_of(self, point: np.ndarray) -> int | None:
        """The first row of the candidates that has these inputs, if any has."""
        rows: Any = [] if self.offered is None else np.flatnonzero((self.offered == point).all(1))
        return int(rows[0]) if len(rows) else None

    def offers(self, x: np.ndarray) -> np.ndarray:
        """Whether each point is one that a search could choose."""
        if self.candidates is not None:
            candidates = {*map(tuple, self.candidates.tolist())}
            return np.array([tuple(point) in candidates for point in x.tolist()], bool)
        is_within = self.region.holds(x) & ~(x[:, self.region.inputs.whole] % 1).any(1)
        is_within[is_within] = self.region.allows(x[is_within])
        return is_within

    def allowed_designs(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Runs moved into the region and to the target fidelity, and whether each is allowed."""
        moved = self.region.nearest(rows)
        return self.fidelity.at_targets(moved), self.region.allows(moved)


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


def variables_of(parts: Parts) -> Variables:
    inputs = parts.inputs
    warps = [state.top.params.get("warps", np.zeros(len(inputs))) for state in parts.states]
    steep = np.flatnonzero(np.max(warps, axis=0) > np.log(100)).tolist()
    return Variables(inputs, parts.labels, len(parts.levels), tuple(steep))
