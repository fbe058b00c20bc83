"""All that defines a model of one output. It grows linearly with the rows."""

from dataclasses import dataclass

import numpy as np

from jaxmfgp._covariance import noise
from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.space import Space
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Report
from jaxmfgp._fitting.fitted_level import FittedLevel, LevelEstimate, stacked
from jaxmfgp._math.types import Params
from jaxmfgp._posterior.chain import Chain


def declarations(level: LevelData, covariance: Covariance) -> Space:
    """The names, shapes, domains and labels of a level's parameters."""
    return Subproblem(level, covariance=covariance).space()


def further_parameters(estimate: LevelEstimate) -> list[str]:
    """The parameters beyond the five of `Params` that the point estimate does not leave at 0."""
    space = declarations(estimate.description.data, estimate.description.covariance)
    further = (p.name for p in space if p.name not in Params._fields and p.transform.size)
    return [name for name in further if np.any(estimate.params[name])]


@dataclass(frozen=True, eq=False)
class State:
    """The levels' estimates determine the posterior; the other fields record how the fit went.

    Attributes:
        reports: one for each level, then any coupled one. There are none without a fit.
        known_log_likelihood: None until a fit or a file gives it.
    """

    estimates: tuple[LevelEstimate, ...]
    names: Names
    settings: Settings
    reports: tuple[Report, ...] = ()
    warnings: tuple[str, ...] = ()
    known_log_likelihood: float | None = None

    @classmethod
    def of(
        cls, top: FittedLevel, joint: Report | None, names: Names, settings: Settings
    ) -> "State":
        """What the fit loop returned: its top level, and the report of any coupled search."""
        estimates = tuple(level.estimate for level in top.lineage)
        reports = tuple(filter(None, [*(level.report for level in top.lineage), joint]))
        value = joint.log_likelihood if joint else sum(lv.log_likelihood for lv in top.lineage)
        return cls(estimates, names, settings, reports, known_log_likelihood=value)

    @property
    def levels(self) -> tuple[LevelData, ...]:
        return tuple(estimate.description.data for estimate in self.estimates)

    @property
    def final_reports(self) -> tuple[Report, ...]:
        """Those behind the point estimate: the level-wise ones only start a coupled search."""
        return self.reports[len(self.estimates) :] or self.reports

    def chain(self) -> Chain:
        return stacked(self.estimates).chain

    def log_likelihood(self) -> float:
        if self.known_log_likelihood is not None:
            return self.known_log_likelihood
        top = stacked([estimate.plugged_in() for estimate in self.estimates])
        return sum(level.log_likelihood for level in top.lineage)

    def noise_variance(self, level: int) -> float:
        """Of a new observation, at a level where it does not vary."""
        draws = self.estimates[level].draws
        estimated = draws["noise_variance"] * (1 - draws.get("roughness", 0.0))
        return float(np.mean(estimated) + self.levels[level].known_noise.mean())

    def noise_varies(self, level: int) -> bool:
        """Whether that of a new observation depends on the inputs, in the user's units."""
        chance = noise.probability_of_varying(self.estimates[level].draws)
        return chance > 0 or self.levels[level].transform is not None

    def has_mixture_intervals(self, level: int) -> bool:
        return self.estimates[level].description.inference.has_mixture_intervals
