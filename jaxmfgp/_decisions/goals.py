"""What `suggest` is asked to seek, checked, and the criterion that follows from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmfgp._checks import scalars
from jaxmfgp._data.options import GOALS
from jaxmfgp._decisions import criteria
from jaxmfgp._decisions.criteria import Criterion
from jaxmfgp._decisions.region import Region
from jaxmfgp._model.internals import one_output, shares_of, stand_alone
from jaxmfgp._model.model import Model


@dataclass(frozen=True, eq=False)
class Goal:
    name: str
    model: Model  # of the outputs that it concerns
    threshold: float | None
    limited: list[tuple[Model, np.ndarray]]  # other outputs, each with (lower, upper)

    @classmethod
    def checked(
        cls, name: str, model: Model, output: Any, threshold: Any, constraints: Any
    ) -> "Goal":
        scalars.choice("goal", name, GOALS)
        if (name == "threshold") != (threshold is not None):
            raise ValueError("goal='threshold' and threshold= go together; pass both, or neither.")
        if not isinstance(constraints := constraints or {}, Mapping):
            raise ValueError("constraints must be a dict, such as {'stress': (None, 250)}.")
        if constraints and name not in ("minimize", "maximize"):
            raise ValueError("constraints need an optimum; pass goal='minimize' or 'maximize'.")
        limits = [_limits(key, pair) for key, pair in constraints.items()]
        threshold = None if threshold is None else scalars.number("threshold", threshold)
        is_for_all = name == "surrogate" and output is None
        purpose = "compare with the threshold" if name == "threshold" else name
        chosen = model if is_for_all else one_output(model, output, purpose)
        limited = (stand_alone(model.output(key)) for key in constraints)
        return cls(name, stand_alone(chosen), threshold, [*zip(limited, limits, strict=True)])

    @property
    def parts(self) -> list[Model]:
        """All the one-output models that a run informs."""
        return [*self.model.parts, *(model for model, _ in self.limited)]

    def criterion(
        self, parts: list[Model], region: Region, reference: np.ndarray, rng: np.random.Generator
    ) -> Criterion:
        """`parts` are the goal's own, with any runs that are assumed to have been made."""
        if self.name == "surrogate":
            return criteria.for_surrogate(parts, shares_of(self.model), reference)
        if self.threshold is not None:
            return criteria.for_threshold(parts[0], self.threshold, reference, rng)
        limited = [
            (part, limits) for part, (_, limits) in zip(parts[1:], self.limited, strict=True)
        ]
        return criteria.for_optimum(
            parts[0], 1.0 if self.name == "minimize" else -1.0, region, limited
        )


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
