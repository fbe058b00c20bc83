"""A first, rough regression of a level's outputs on the means of its parents.

Several sources are mostly alike, so a few rows cannot tell their slopes apart. Each source
therefore has a share, and its slope is expected near that share of the slope that it has alone. The
sources are then averaged, unless the rows show that some other combination of them does better.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_WIDTH = 0.7  # of the slope of a source that has the whole share
_TINY = 1e-10


@dataclass(frozen=True, eq=False)
class Regression:
    """In standardised units, once the trend is taken out.

    Attributes:
        means: a column for each parent.
        freedom: the number of rows, less the trend's coefficients.
    """

    outputs: np.ndarray
    means: np.ndarray
    freedom: int

    @cached_property
    def alone(self) -> np.ndarray:
        """Each parent's slope if it were the only one."""
        return np.clip(self.outputs @ self.means / ((self.means**2).sum(0) + 1e-12), -10, 10)

    @cached_property
    def shares(self) -> np.ndarray:
        """Inversely proportional to the residual variance that each parent leaves alone."""
        precisions = 1 / (((self.outputs[:, None] - self.means * self.alone) ** 2).sum(0) + _TINY)
        return precisions / precisions.sum()

    @cached_property
    def slopes(self) -> np.ndarray:
        """Of all parents together, by ridge regression towards their shares of `alone`."""
        if len(self.alone) < 2:
            return self.alone
        centres, means = self.alone * self.shares, self.means
        residual = self.outputs - means @ centres
        noise = residual @ residual / max(self.freedom - 1, 1) + _TINY
        ridge = np.diag(noise / widths_of_slopes(self.shares) ** 2)
        return centres + np.linalg.solve(means.T @ means + ridge, residual @ means)

    @cached_property
    def residual_sd(self) -> float:
        residual = self.outputs - self.means @ self.slopes
        # Sources with small shares take up next to nothing of the rows' freedom.
        used = 1 / (self.shares**2).sum() if self.slopes.any() else 0.0
        return max(float(np.sqrt(residual @ residual / max(self.freedom - used, 1))), 1e-5)


def widths_of_slopes(shares: np.ndarray) -> np.ndarray:
    """The prior sd of each source's slope. A source with a small share can then do little harm."""
    return _WIDTH * np.sqrt(shares)
