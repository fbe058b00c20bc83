"""All that defines a model. It grows linearly with the rows, and the chain follows from it."""

from dataclasses import dataclass

from jaxmfgp._core.chain import Layer
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import layers
from jaxmfgp._estimation.pipeline import Estimate
from jaxmfgp._estimation.reports import Report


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

    def chain(self) -> tuple[Layer, ...]:
        draws, inducing = self.estimate.draws, self.estimate.inducing
        averaged = self.settings.averaged
        return layers.build(self.levels, draws, integrate_trend=averaged, inducing=inducing)[0]

    def log_likelihood(self) -> float:
        if self.estimate.log_likelihood is not None:
            return self.estimate.log_likelihood
        draws, inducing = [*map(layers.as_draws, self.estimate.params)], self.estimate.inducing
        return layers.build(self.levels, draws, integrate_trend=False, inducing=inducing)[1]

    def noise_variance(self, level: int) -> float:
        estimated = self.estimate.draws[level].noise_variance.mean()
        return float(estimated + self.levels[level].known_noise.mean())
