"""The model of one output. `Model` holds one for each output, or for each component of a field."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.space import Space
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._data.scalars import level_index
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Report
from jaxmfgp._fitting.fitted_level import FittedLevel, stacked
from jaxmfgp._math.types import Params
from jaxmfgp._posterior.cokriging import Chain

MOST_PARTS = 16  # that are fitted as components by default, or shown one by one
_FEWEST_ROWS = 6  # for a correlation


def declarations(level: LevelData, covariance: Covariance) -> Space:
    """The names, shapes, domains and labels of a level's parameters."""
    return Subproblem(level, covariance=covariance).space()


def further_parameters(level: FittedLevel) -> list[str]:
    """The parameters beyond the five of `Params` that the point estimate does not leave at 0."""
    space = declarations(level.data, level.description.covariance)
    further = (p.name for p in space if p.name not in Params._fields and p.transform.size)
    return [name for name in further if np.any(level.params[name])]


@dataclass(eq=False)
class State:
    """The fitted levels determine the posterior; the other fields record how the fit went.

    Attributes:
        joint: the report of any coupled search.
        known_log_likelihood: None until a fit, a file or `log_likelihood` gives it.
    """

    top: FittedLevel
    output_name: str | None
    settings: Settings
    joint: Report | None = None
    warnings: tuple[str, ...] = ()
    known_log_likelihood: float | None = None

    @property
    def fitted(self) -> tuple[FittedLevel, ...]:
        return self.top.lineage

    @property
    def levels(self) -> tuple[LevelData, ...]:
        return tuple(level.data for level in self.fitted)

    @property
    def inputs(self) -> Inputs:
        return self.top.data.inputs

    @property
    def reports(self) -> tuple[Report, ...]:
        """One for each level, then any coupled one. There are none without a fit."""
        return tuple(filter(None, [*(level.report for level in self.fitted), self.joint]))

    @property
    def final_reports(self) -> tuple[Report, ...]:
        """Those behind the point estimate: the level-wise ones only start a coupled search."""
        return (self.joint,) if self.joint else self.reports

    @property
    def converged(self) -> bool:
        return all(report.converged for report in self.final_reports)

    def chain(self, level: int = -1) -> Chain:
        """The posteriors of this level and of all before it."""
        with jax.core.eval_context():  # it may first be needed while the user's `jit` traces
            chain = self.top.chain
        return chain[: level_index(level, len(chain)) + 1]

    def correlations(self) -> list[float]:
        """Of each lower level's means with the results of the level that is built on it.

        It is NaN where those results are too few to tell.
        """
        found = []
        for level in self.fitted:
            z = level.data.z - level.data.z.mean()
            for means, _ in level.description.below(plugin=False).moments:
                below = means[: len(z)] - means[: len(z)].mean()
                size = np.linalg.norm(z) * np.linalg.norm(below) + 1e-300
                found.append(float(z @ below / size) if len(z) >= _FEWEST_ROWS else np.nan)
        return found

    def log_likelihood(self) -> float:
        if self.known_log_likelihood is None:
            top = stacked(level.plugged_in() for level in self.fitted)
            self.known_log_likelihood = sum(level.log_likelihood for level in top.lineage)
        return self.known_log_likelihood
