"""What a run costs, by its level and perhaps by its inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmfgp._data.checks import vector
from jaxmfgp._data.columns import decoded
from jaxmfgp._data.names import Names


@dataclass(frozen=True, eq=False)
class Costs:
    """A run costs its level's `fixed` number, times the value of that level's function, if any."""

    fixed: np.ndarray  # inf rules a level out
    functions: dict[int, Callable[[np.ndarray], Any]]
    names: Names

    @classmethod
    def checked(cls, costs: Any, count: int, names: Names) -> "Costs":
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
        return cls(np.where(ruled_out.ravel(), np.inf, fixed), functions, names)

    @property
    def levels(self) -> np.ndarray:
        """Those that may be run."""
        return np.flatnonzero(self.fixed < np.inf)

    def log_at(self, x: np.ndarray, level: int) -> np.ndarray:
        """The logarithm of the cost of a run at each of these coded points."""
        if level not in self.functions:
            return np.full(len(x), np.log(self.fixed[level]))
        points = decoded(x.copy(), self.names)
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
        return np.log(values.ravel())
