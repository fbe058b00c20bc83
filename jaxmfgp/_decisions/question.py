"""What the user asks of a search: the goal, where runs may be made, and their costs.

A question holds no model, so it can be asked before there are any results.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from jaxmfgp._data import scalars
from jaxmfgp._data.checks import chosen_columns, vector
from jaxmfgp._data.formulas import Formula
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.labels import codes_of
from jaxmfgp._decisions.region import Region
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.state import State

if TYPE_CHECKING:
    from jaxmfgp._decisions.criterion import Criterion
    from jaxmfgp._decisions.failures import Failures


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


@dataclass(frozen=True, eq=False)
class Goal:
    """What runs are made for. Each class in `goals/` derives from this one.

    Attributes:
        outputs: the positions of those that it concerns; none for a surrogate of them all.
        signs: for each objective among those, 1 to minimise it, and -1 to maximise it.
        limits: the (lower, upper) of each constrained output, by its position.
        seeks_designs: whether its answer is one or more designs, rather than a model.
        seeks_one_design: whether that is a single design, which a run can confirm.
    """

    outputs: list[int]
    signs: np.ndarray = field(default_factory=partial(np.zeros, 0))
    limits: dict[int, np.ndarray] = field(default_factory=dict)
    seeks_designs: ClassVar[bool] = False
    seeks_one_design: ClassVar[bool] = False

    @property
    def involved(self) -> list[int]:
        """The `outputs`, and then any others that are constrained."""
        return [*dict.fromkeys([*self.outputs, *self.limits])]

    def arguments(self, names: Sequence[str]) -> dict[str, Any]:
        """Its `goal`, `output`, `threshold` and `constraints`, given the outputs' names."""
        raise NotImplementedError

    def criterion(
        self,
        question: "Question",
        parts: Parts,
        failures: "Failures | None",
        rng: np.random.Generator,
    ) -> "Callable[[list[State]], Criterion]":
        """As a function of the question's `models`, to which a batch adds its runs.

        All that those runs leave as it is gets done here, once.
        """
        raise NotImplementedError

    def design_sizes(self, width: int, costs: np.ndarray) -> list[int]:
        """The most runs of a first design, for so many inputs and each level's typical cost.

        Cheap runs map the whole region. Above them, a few costly runs are enough to start on.
        """
        *cheap, _ = costs
        return [10 * width] * len(cheap) + [3 + width // 4 if cheap else 2 * width + 2]

    def bad_sides(self) -> dict[int, float]:
        """By output, 1 if its large values are of no interest, and -1 if its small ones are."""
        return {}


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

    @property
    def modelled(self) -> list[int]:
        """The outputs whose models the goal needs; none for a surrogate of them all."""
        return self.variables.modelled(self.goal.involved)

    def models(self, parts: Parts) -> list[State]:
        """The one-output models that a run informs: those of `modelled`, or else all."""
        return [parts.output(j).stand_alone for j in self.modelled] or [*parts.states]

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

    def could_answer(self, rows: np.ndarray) -> np.ndarray:
        """Whether each top-level run has the target fidelity. All count if none can have it."""
        is_at_target = (self.fidelity.at_targets(rows) == rows).all(1)
        return is_at_target if self.can_reach_targets else np.ones(len(rows), bool)

    @cached_property
    def can_reach_targets(self) -> bool:
        """Whether a run may have the target fidelity, as it may not with a mesh size of 0."""
        fidelity = self.fidelity
        if self.candidates is not None:
            return bool((fidelity.at_targets(self.candidates) == self.candidates).all(1).any())
        columns = np.flatnonzero(fidelity.is_fidelity).tolist()
        return all(self.region.inputs[i].holds(fidelity.targets[[i]]).all() for i in columns)

    def allowed_designs(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Runs moved into the region and to the target fidelity, and whether each is allowed."""
        moved = self.region.nearest(rows)
        return self.fidelity.at_targets(moved), self.region.allows(moved)


def variables_of(parts: Parts) -> Variables:
    inputs = parts.inputs
    warps = [state.top.params.get("warps", np.zeros(len(inputs))) for state in parts.states]
    steep = np.flatnonzero(np.max(warps, axis=0) > np.log(100)).tolist()
    return Variables(inputs, parts.labels, len(parts.levels), tuple(steep))
