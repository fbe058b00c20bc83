"""All that defines a model. It grows linearly with the rows, and the chain follows from it."""

from dataclasses import dataclass

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation.estimate import Estimate
from jaxmfgp._estimation.reports import Report
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._fitting import fitted_level as layers
from jaxmfgp._math.types import Params
from jaxmfgp._parameters.space import Space
from jaxmfgp._posterior.chain import Chain


def declarations(level: LevelData) -> Space:
    """The names, shapes, domains and labels of a level's parameters."""
    return Subproblem(level).space()


@dataclass(frozen=True, eq=False)
class State:
    levels: tuple[LevelData, ...]
    names: Names
    settings: Settings
    estimate: Estimate

    @property
    def final_reports(self) -> tuple[Report, ...]:
        """Those behind the point estimate: the level-wise ones only start a coupled search."""
        reports = self.estimate.reports
        return reports[len(self.levels) :] or reports

    def chain(self) -> Chain:
        draws, inducing = self.estimate.draws, self.estimate.inducing
        averaged = self.settings.averaged
        return layers.build(self.levels, draws, integrate_trend=averaged, inducing=inducing)[0]

    def log_likelihood(self) -> float:
        if self.estimate.log_likelihood is not None:
            return self.estimate.log_likelihood
        draws, inducing = [*map(layers.as_draws, self.estimate.params)], self.estimate.inducing
        return layers.build(self.levels, draws, integrate_trend=False, inducing=inducing)[1]

    def public_params(self, level: int) -> Params:
        """The point estimate, with a known noise in the place of the estimated one."""
        point, noise = self.estimate.params[level], self.levels[level].observed.noise
        point = point if noise is None else point | {"noise_variance": noise}
        return Params(*(np.array(point[name])[()] for name in Params._fields))

    def n_draws(self, level: int) -> int:
        return len(self.estimate.draws[level]["variance"])

    def noise_variance(self, level: int) -> float:
        draws = self.estimate.draws[level]
        estimated = draws["noise_variance"] * (1 - draws.get("roughness", 0.0))
        return float(estimated.mean() + self.levels[level].known_noise.mean())

    def noise_varies(self, level: int) -> bool:
        is_shaped = np.any(self.estimate.draws[level].get("noise_coefs", 0.0))
        return bool(is_shaped) or self.levels[level].transform is not None

    def is_gaussian(self, level: int) -> bool:
        """Plain models keep Gaussian intervals, with the moments of their mixture."""
        return not self.levels[level].is_structured and self.levels[level].transform is None
