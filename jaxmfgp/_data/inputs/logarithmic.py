"""A positive input whose range spans decades, and which counts by its logarithm."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxmfgp._data.inputs.input import Input


@dataclass(frozen=True, kw_only=True)
class LogarithmicInput(Input):
    """Users only ever see its own values. A model sees its logarithm through a warp."""

    @classmethod
    def of(cls, real: Input) -> "LogarithmicInput":
        return cls(name=real.name, lower=real.lower, upper=real.upper, is_whole=real.is_whole)

    def check(self, values: np.ndarray, where: str) -> None:
        if (wrong := np.flatnonzero(values <= 0)).size:
            raise ValueError(
                f"Row {wrong[0]} of {where} has no logarithm of {self.name}; drop that row."
            )

    def between(self, lower: float, upper: float) -> Input:
        """Bounds that reach 0 leave it no logarithm, so it is then searched evenly."""
        if lower <= 0:
            return Input(name=self.name, is_whole=self.is_whole).between(lower, upper)
        return super().between(lower, upper)

    def fitted_to(self, values: np.ndarray) -> Self:
        """It keeps the range that was stated, since its warp is a logarithm only there."""
        return replace(self, is_whole=False)

    def places(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(values, 1e-300))[:, None]

    @property
    def extent(self) -> float:
        return float(np.log(self.upper) - np.log(self.lower))

    @property
    def least_gap(self) -> float:
        return 1 / self.upper

    def from_unit(self, shares: np.ndarray) -> np.ndarray:
        if self.is_whole:
            return np.floor(self.lower * ((self.upper + 1) / self.lower) ** shares)
        return self.lower * (self.upper / self.lower) ** shares

    def moved(self, values: Any, steps: np.ndarray) -> np.ndarray:
        return np.exp(np.log(np.maximum(values, 1e-300)) + steps * self.extent)

    def reach(self, value: float) -> tuple[float, float]:
        width = self.extent or np.inf
        return np.log(self.lower / value) / width, np.log(self.upper / value) / width
