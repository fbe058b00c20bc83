"""What a solver must provide. The fit, predictions and saved files see only this interface."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._math.types import Array, Values
from jaxmfgp._posterior.below import Below
from jaxmfgp._posterior.chain import Chain, LevelPosterior
from jaxmfgp._runtime.scheduler import Job

MATRICES_HELD = 10  # at once by a fit, each of `support_size` rows


class Solver:
    """The linear algebra of one level: its likelihood, its posterior and its leave-one-out.

    Wherever a method takes a `chain`, the level is the top one in it.

    Attributes:
        name: its key in saved files.
        can_average: whether it can condition on many parameter draws.
        keeps_rows: whether its posterior holds every row. The coupled likelihood needs that, and so
            does roughness, which lives at the rows.
        likelihood_is_bound: whether conditioning gives only a lower bound on the log-likelihood.
        searches_all_rows: whether the likelihood that `maximise` reports is that of all rows.
        is_local: whether it predicts from the nearest rows. It then has `score_at_all_distances`,
            and takes only the means and the variances of the level below.
    """

    name: ClassVar[str]
    can_average: ClassVar[bool] = True
    keeps_rows: ClassVar[bool] = True
    likelihood_is_bound: ClassVar[bool] = False
    searches_all_rows: ClassVar[bool] = True
    is_local: ClassVar[bool] = False

    def check(self, level: LevelData, *, is_coupled: bool) -> None:
        """Raise a `ValueError` with a remedy if it cannot fit this level."""

    def support_size(self, level: LevelData) -> int:
        """The most rows that the matrices of its posterior can have."""
        raise NotImplementedError

    def maximise(self, estimator: Estimator, problem: Subproblem, search: Search) -> Job[Optimum]:
        """The estimator's point estimate, on whatever likelihood the solver can afford."""
        raise NotImplementedError

    def score_at_all_distances(self, problem: Subproblem, params: Values) -> float:
        """The mean log-density of rows given others, with far and near others weighted alike.

        The likelihood of dense rows is almost all about the shortest distances. A kernel that is
        chosen by it can be overconfident across a gap.
        """
        raise NotImplementedError

    def adapted(
        self, level: LevelData, covariance: Covariance, params: Values, rng: np.random.Generator
    ) -> "Solver":
        """The solver with whatever it chooses once the parameters are known, such as its points."""
        return self

    def condition(
        self,
        level: LevelData,
        covariance: Covariance,
        draws: Values,
        below: Below,
        integrate_trend: bool,
    ) -> tuple[LevelPosterior, Array]:
        """The level's posterior, and each draw's log-likelihood.

        With `integrate_trend` the draws' trend gives way to its generalised least-squares estimate,
        and the posterior carries that estimate's uncertainty.
        """
        raise NotImplementedError

    def precompile(
        self, level: LevelData, covariance: Covariance, draws: Values, below: Below
    ) -> LevelPosterior:
        """For one that `searches_all_rows`: compile `condition` early, and give its shapes."""
        raise NotImplementedError

    def leave_one_out(
        self, level: LevelData, chain: Chain, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each of these modelled rows, as predicted without it."""
        raise NotImplementedError

    def outliers(self, level: LevelData, chain: Chain, rows: np.ndarray) -> list[int]:
        """The observed rows that look wrong. It may look only among the modelled `rows`."""
        raise NotImplementedError

    def support_noise(self, level: LevelData, posterior: LevelPosterior) -> np.ndarray:
        """Each draw's noise variance at each support point, (s, n), for function samples."""
        raise NotImplementedError

    def warnings(self, level: LevelData, posterior: LevelPosterior) -> tuple[str, ...]:
        """Anything that the user should know of how well it serves this level."""
        return ()

    def words(self) -> tuple[str, ...]:
        """Phrases for the level's heading in the summary."""
        return ()

    def arrays(self) -> dict[str, np.ndarray]:
        """What a saved file must hold of it."""
        return {}

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], level: LevelData) -> "Solver":
        """The solver that gave these `arrays`, once they are checked."""
        return cls()
