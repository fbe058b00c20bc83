"""One level's estimation problem, given the levels below."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmfgp._covariance.covariance import Covariance, variance_names
from jaxmfgp._math.types import Params
from jaxmfgp._parameters import mean
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.space import Space
from jaxmfgp._parameters.transforms import Fixed


@dataclass(frozen=True, eq=False, kw_only=True)
class Subproblem(PriorContext):
    covariance: Covariance

    @property
    def can_rescale(self) -> bool:
        """Whether a factor common to all variances has a closed form."""
        gradients = self.level.gradients
        return not (self.level.known_noise.any() or (gradients and gradients.known_noise.any()))

    def space(self) -> Space:
        """All the level's parameters: the five of `Params`, and then any further ones."""
        declared = *self.covariance.parameters(self), *mean.parameters(self)
        by_name = {parameter.name: parameter for parameter in declared}  # components may share one
        first = [by_name.pop(name) for name in Params._fields]
        return Space(self.level, (*first, *by_name.values()))

    def unrelated_space(self) -> Space:
        """The parameters with rho at 0, and with the priors that the level would have alone."""
        return replace(self, below=()).space().changed("scaling_coefs", prior=None)

    def profiled(self, full: Space) -> Space:
        """What is left to search once the M-step has solved for rho and perhaps the variance."""
        left = full.changed("scaling_coefs", transform=Fixed(np.zeros(len(self.white_ones))))
        if not self.can_rescale:
            return left
        left = left.changed("variance", transform=Fixed(np.array(self.level.spread**2)))
        for name in {*variance_names(full.transforms)} - {"variance"}:
            left = left.changed(name, relative_to="variance", starts=(-8.0, 0.5))
        return left
