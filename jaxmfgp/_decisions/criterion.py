"""What a search maximises, and the points at which it has been evaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

NEGLIGIBLE = 1e-4  # a gain, in units of the outputs' spread


class Tried(NamedTuple):
    """Points, with the log gain per cost (n, levels) of a run at each: -inf if it is ruled out."""

    points: np.ndarray
    log_gains_per_cost: np.ndarray

    def best(self, level: int, count: int) -> np.ndarray:
        return self.points[np.argsort(-self.log_gains_per_cost[:, level], kind="stable")[:count]]

    def joined(self, other: "Tried") -> "Tried":
        return Tried(*map(np.concatenate, zip(other, self, strict=True)))


@dataclass(frozen=True, eq=False)
class Criterion:
    """What a run would gain, before costs.

    Attributes:
        log_gains: (n, levels), of a run at each of n points and at each level that may be run.
        negligible: the log gain below which a run is not worth making.
        hints: points near which the gain may have a narrow peak.
        ascent: from the points tried so far to those that its gradient leads to, if it has one.
        known: the candidates or an even sample, with their log gains, if those are at hand.
        log_optimism: what wider posteriors would add to `log_gains`. Even with that, they must be
            negligible to end a search.
        is_blind: whether the results so far are all alike, and so cannot say where to look.
    """

    log_gains: Callable[[np.ndarray], np.ndarray]
    negligible: float
    hints: np.ndarray | None = None
    ascent: Callable[[Tried], np.ndarray] | None = None
    known: tuple[np.ndarray, np.ndarray] | None = None
    log_optimism: Callable[[np.ndarray], np.ndarray] | None = None
    is_blind: bool = False
