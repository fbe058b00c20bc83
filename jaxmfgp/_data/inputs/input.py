"""One input: its kind, its range and its coding, for a fit, a search and a campaign alike."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from jaxmfgp._data.records import Record

FEW_VALUES = 4


@dataclass(frozen=True, kw_only=True)
class Input(Record):
    """A real number. Each other kind derives from this class, and overrides what differs.

    The methods take one column of a table. All but `coded` take it as numbers, with a code in the
    place of each label.

    Attributes:
        lower: with `upper`, its range: in a fit that of the rows, and in a search the bounds.
        is_whole: whether a search keeps to whole numbers.
        few_values: in a fit, all its values if there are at most `FEW_VALUES`, and otherwise none.
        is_on_a_line: whether it runs from one end to another. Only such an input has a warp and a
            linear trend, and only such an input can be extrapolated.
    """

    name: str = ""
    lower: float = 0.0
    upper: float = 1.0
    is_whole: bool = False
    few_values: tuple[float, ...] = ()
    is_on_a_line: ClassVar[bool] = True

    # Coding

    def coded(self, cells: np.ndarray, where: str, column: str | int) -> np.ndarray:
        """The user's cells as the model takes them. An error names `where` and the `column`."""
        return cells

    def decoded(self, values: np.ndarray) -> np.ndarray:
        return values

    def check(self, values: np.ndarray, where: str) -> None:
        """Refuse coded values that this kind cannot take."""

    # Range

    def between(self, lower: float, upper: float) -> "Input":
        """The input within these bounds."""
        if self.is_whole:
            lower, upper = np.ceil(lower), np.floor(upper)
            if lower > upper:
                raise ValueError(f"The bounds of {self.name} hold no integer; widen them.")
        return replace(self, lower=float(lower), upper=float(upper))

    def covering(self, values: np.ndarray) -> "Input":
        """The input within the narrowest bounds that hold these values."""
        return self.between(values.min(), values.max())

    def fitted_to(self, values: np.ndarray) -> Self:
        """The input as a model of rows with these values has it."""
        lower, upper = float(values.min()), float(values.max())
        distinct = np.unique(values[:1000])  # which nearly always spares a sort of them all
        distinct = np.unique(values) if len(distinct) <= FEW_VALUES else distinct
        few = tuple(distinct.tolist()) if len(distinct) <= FEW_VALUES else ()
        return replace(self, lower=lower, upper=upper, is_whole=False, few_values=few)

    @property
    def default_bounds(self) -> tuple[float, float] | None:
        """What a search covers if it is given no bounds; None if it needs some."""
        return None

    @property
    def span(self) -> float:
        """The unit of its length scales, which is 1 if it never varies."""
        return self.upper - self.lower or 1.0

    # Distance

    def places(self, values: np.ndarray) -> np.ndarray:
        """(n, k), coordinates in which equal distances mean equally different values."""
        return values[:, None]

    @property
    def extent(self) -> float:
        """The largest distance between the `places` of its range."""
        return self.upper - self.lower

    @property
    def step(self) -> float:
        """The usual difference between neighbouring values; 0 if it takes all those between."""
        return 1.0 if self.is_whole else 0.0

    @property
    def least_gap(self) -> float:
        """If it has a `step`, about the least distance between the `places` of two values."""
        return 1.0

    # Search

    def from_unit(self, shares: np.ndarray) -> np.ndarray:
        """Values that are spread evenly over its range, from ones that are so over [0, 1)."""
        values = self.lower + shares * (self.upper - self.lower)
        return np.floor(values + shares) if self.is_whole else values

    def moved(self, values: Any, steps: np.ndarray) -> np.ndarray:
        """The values after steps that are shares of its range. They may leave that range."""
        return values + steps * (self.upper - self.lower)

    def reach(self, value: float) -> tuple[float, float]:
        """The steps of `moved` that take a value to each end of its range."""
        width = self.upper - self.lower or np.inf
        return (self.lower - value) / width, (self.upper - value) / width

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """The nearest values within its range."""
        return values.clip(self.lower, self.upper)

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """The nearest values that a run may have, of ones that are within its range."""
        return values.round() if self.is_whole else values

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Whether each value is within its range."""
        return (self.lower <= values) & (values <= self.upper)
