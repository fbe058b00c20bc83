"""An input whose values are labels. A label's code is its position among them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxmfgp._data.inputs.input import Input
from jaxmfgp._data.labels import Label, codes_of


@dataclass(frozen=True, kw_only=True)
class CategoricalInput(Input):
    """Its range is a set of codes, of which `lower` and `upper` are the first and the last.

    Attributes:
        allowed: the codes that a search may try; None allows all.
    """

    labels: tuple[Label, ...]
    allowed: tuple[float, ...] | None = None

    is_on_a_line = False

    @property
    def codes(self) -> np.ndarray:
        return np.array(self.allowed or range(len(self.labels)), float)

    def coded(self, cells: np.ndarray, where: str, column: str | int) -> np.ndarray:
        return codes_of(cells.tolist(), self.labels, where, column)

    def decoded(self, values: np.ndarray) -> np.ndarray:
        return np.array(self.labels, dtype=object)[values.astype(int)]

    def among(self, labels: Any, where: str) -> "CategoricalInput":
        """The input with only these labels, or with all if they are None."""
        wanted = self.labels if labels is None else np.ravel(np.array(labels, object)).tolist()
        return self.covering(codes_of(wanted or [None], self.labels, where))

    def covering(self, values: np.ndarray) -> "CategoricalInput":
        codes = np.unique(values).tolist()
        return replace(self, lower=codes[0], upper=codes[-1], allowed=tuple(codes))

    def fitted_to(self, values: np.ndarray) -> Self:
        """Codes have no distance, so its length scale is counted in a range of 1."""
        return replace(self, lower=0.0, upper=1.0, allowed=None)

    @property
    def default_bounds(self) -> tuple[float, float]:
        return 0.0, len(self.labels) - 1.0

    def places(self, values: np.ndarray) -> np.ndarray:
        """Each category has an axis of its own, so that all are equally far apart."""
        return np.eye(len(self.labels))[values.astype(int)]

    @property
    def extent(self) -> float:
        return 2**0.5

    def from_unit(self, shares: np.ndarray) -> np.ndarray:
        return self.codes[(shares * len(self.codes)).astype(int)]

    def rounded(self, values: np.ndarray) -> np.ndarray:
        return self.codes[np.abs(values[:, None] - self.codes).argmin(1)]

    def holds(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, self.codes)
