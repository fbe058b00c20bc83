"""What a solver must provide. The fit, predictions and saved files see only this interface.

A solver owns a level's linear algebra: the likelihood that is maximised, the posterior, and through
that posterior's `Conditioned` interface, the predictions. A new one needs a `name` and the first
four methods. The others say what holds unless it has a limit or some state of its own.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._math.types import Array, Values
from jaxmfgp._posterior.below import Below
from jaxmfgp._posterior.cokriging import Chain, Conditioned, LevelPosterior
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import outliers

MATRICES_HELD = 10  # at once by a fit, each of `support_size` rows


class Solved(NamedTuple):
    conditioned: Conditioned
    draws: Values  # with the trend that goes with each
    log_likelihoods: Array  # of each draw


class Solver:
    """Wherever a method takes a `chain`, the level is the top one in it.

    Attributes:
        name: its key in saved files.
    """

    name: ClassVar[str]

    def support_size(self, level: LevelData) -> int:
        """The most rows that the matrices of its posterior can have."""
        raise NotImplementedError

    def maximise(self, estimator: Estimator, problem: Subproblem, search: Search) -> Job[Optimum]:
        """The estimator's point estimate, on whatever likelihood the solver can afford.

        If that is not the likelihood of all rows, return the optimum `of_a_sample`.
        """
        raise NotImplementedError

    def condition(
        self, level: LevelData, covariance: Covariance, draws: Values, below: Below, integrate: bool
    ) -> Solved:
        """The level's posterior under each draw.

        With `integrate` the draws' trend gives way to its generalised least-squares estimate, and
        the posterior carries that estimate's uncertainty.
        """
        raise NotImplementedError

    def leave_one_out(
        self, level: LevelData, chain: Chain, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each of these modelled rows, as predicted without it."""
        raise NotImplementedError

    def check(self, level: LevelData, *, is_coupled: bool, is_differentiated: bool) -> None:
        """Raise a `ValueError` with a remedy if it cannot fit this level.

        `is_differentiated` says that the level, or one that is built on it, has gradients.
        """

    def why_no_roughness(self, level: LevelData) -> str | None:
        """The reason, if its posterior cannot hold roughness, which lives at the single rows."""
        return None

    def averages(self, level: LevelData) -> bool:
        """Whether this level's predictions should average over draws of its parameters."""
        return False

    def adapted(self, level: LevelData, covariance: Covariance) -> tuple[LevelData, Covariance]:
        """The rows and the covariance in the form that it models them."""
        return level, replace(covariance, inherited=None)

    def at_estimate(
        self, level: LevelData, covariance: Covariance, params: Values, rng: np.random.Generator
    ) -> "Solver":
        """The solver with whatever it chooses once the parameters are known, such as its points."""
        return self

    def outliers(self, level: LevelData, chain: Chain, rows: np.ndarray) -> list[int]:
        """The observed rows that look wrong. It may look only among the modelled `rows`."""
        mean, variance = self.leave_one_out(level, chain, rows)
        return outliers.by_residuals(level, level.z[rows] - mean, np.sqrt(variance), rows)

    def confirms_outliers(self, gain: float) -> bool:
        """Whether rows stay left out, if that gains so much log-likelihood beyond its price."""
        return gain >= 0

    def warnings(self, level: LevelData, posterior: LevelPosterior) -> tuple[str, ...]:
        """Anything that the user should know of how well it serves this level."""
        return ()

    def words(self) -> tuple[str, str]:
        """What the summary adds to the level's heading, and to the log-likelihood."""
        return "", ""

    def arrays(self) -> dict[str, np.ndarray]:
        """What a saved file must hold of it."""
        return {}

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], level: LevelData) -> "Solver":
        """The solver that gave these `arrays`, once they are checked."""
        return cls()


def gradients_refused(level: LevelData, reason: str) -> ValueError:
    subject = "lies below a level with" if level.gradients is None else "has"
    return ValueError(f"Level {level.index} {subject} gradients, but {reason}.")
