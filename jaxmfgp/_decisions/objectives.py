"""The outputs that a design should improve, and the limits on outputs, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmfgp._data import scalars
from jaxmfgp._data.checks import chosen_columns
from jaxmfgp._data.columns import decoded
from jaxmfgp._model.internals import names_of, output_labels, top_outputs
from jaxmfgp._model.model import Model

SIGNS = {"minimize": 1.0, "maximize": -1.0}
_MOST_OBJECTIVES = 4  # the boxes of a hypervolume multiply with each further one


@dataclass(frozen=True, eq=False)
class Objectives:
    """Each output here is a one-output model.

    Attributes:
        columns: the position of each objective among the model's outputs.
        signs: 1 for an objective to minimise, and -1 for one to maximise.
        limits: the (lower, upper) of each constrained output, by its position.
        outputs: those of all these positions.
    """

    columns: list[int]
    signs: np.ndarray
    limits: dict[int, np.ndarray]
    outputs: dict[int, Model]

    @classmethod
    def checked(cls, model: Model, goal: Any, constraints: Any) -> "Objectives":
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
        labels, limits = output_labels(model), dict[int, np.ndarray]()
        columns = chosen_columns("goal", [*goal], labels)
        if len({*columns}) < len(columns):
            raise ValueError("goal names an output twice; give each once.")
        for key, pair in constraints.items():
            (j,) = chosen_columns("constraints", [key], labels)
            limits[j] = _limits(key, pair).clip(*limits.get(j, (-np.inf, np.inf)))
        signs = np.array([SIGNS[direction] for direction in goal.values()])
        return cls(columns, signs, limits, {j: model.output(j) for j in (*columns, *limits)})

    def of(self, parts: list[Model]) -> "Objectives":
        """The same objectives, with these models in the place of `outputs`, in their order."""
        return replace(self, outputs=dict(zip(self.outputs, parts, strict=True)))

    def predicted(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At coded points, the signed means (n, m), and how far the means break the constraints.

        That is 0 where all hold, and is otherwise in units of each output's spread.
        """
        means = {j: m.predict_mean(decoded(x, names_of(m))) for j, m in self.outputs.items()}
        excess = np.zeros(len(x))
        for j, (lower, upper) in self.limits.items():
            excess += np.abs(means[j] - means[j].clip(lower, upper)) / spread_of(self.outputs[j])
        return self.signs * np.column_stack([means[j] for j in self.columns]), excess


def spread_of(output: Model) -> float:
    """The sd of a one-output model's top rows: the unit in which its gains are judged."""
    return float(np.std(top_outputs(output))) + 1e-100


def _limits(key: Any, pair: Any) -> np.ndarray:
    try:
        lower, upper = pair
        limits = np.array(
            [-np.inf if lower is None else lower, np.inf if upper is None else upper], float
        )
    except (TypeError, ValueError):
        limits = np.full(2, np.nan)
    if limits.shape != (2,) or not limits[0] < limits[1]:
        raise ValueError(
            f"The constraint on {key} is {pair!r}; pass (lower, upper), with lower below upper and "
            "None for an open end."
        )
    return limits
