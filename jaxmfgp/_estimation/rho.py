"""Integrate rho out of the sampler's likelihood in closed form, and draw it afterwards.

Rho is tightly coupled to the amplitudes. Under wide priors those range over decades, and particles
would seldom find rho's best value. Nor would they find the best combination of several sources.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.priors import Prior
from jaxmfgp._parameters.regression import widths_of_slopes

# A source's share is log-normal about the one that the first regression gives it, with this sd of
# the logarithm. Among equally good sources, one may then count for nearly all, or all be averaged.
_SHARE_WIDTH = 2.0


class RhoPrior(NamedTuple):
    """Rho's normal prior. Above unordered sources, it follows shares that each particle samples.

    Attributes:
        declared: the parameter's own prior; None if rho is not integrated out.
    """

    context: PriorContext
    declared: Prior | None

    @property
    def size(self) -> int:
        """How many further normal variables a particle needs: one for each source's share."""
        level = self.context.level
        is_given = level.priors.rho is not None or level.priors.rho_width is not None
        return len(level.parents) * bool(self.declared and level.parents[1:] and not is_given)

    def at(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each particle's centre, as an offset from the declared median, and its widths.

        The offsets are in coordinates, and the widths in the units of the white coefficients.
        """
        context, regression = self.context, self.context.regression
        units = np.repeat(context.rho_units, len(context.white_ones))
        if not self.size:
            zeros = np.zeros((len(normals), len(units)))
            return zeros, zeros + units * (self.declared.width if self.declared else 0.0)
        shares = softmax(np.log(regression.shares) + _SHARE_WIDTH * normals, axis=1)
        offsets = np.kron(regression.alone * shares - regression.slopes, context.white_ones)
        is_used = context.level.scaling.whitener.any(axis=0)
        return offsets, units * np.kron(widths_of_slopes(shares), is_used)


class RhoPosterior(NamedTuple):
    """For each particle, the normal posterior of rho's distance from its centre, in prior widths.

    Only the mean of the outputs moves with rho here. The covariance that they inherit from below
    stays that of the centre, which keeps the integral in closed form.
    """

    widths: Float[np.ndarray, "particles q"]
    mean: Float[np.ndarray, "particles q"]
    precision: Float[np.ndarray, "particles q q"]
    cost: np.ndarray  # what the residuals and the integral take from the log-likelihood

    @classmethod
    def of(cls, gram: np.ndarray, widths: np.ndarray) -> "RhoPosterior":
        """`gram` is that of `Evidence`. Widths of 0 leave rho at its centre."""
        with np.errstate(invalid="ignore"):  # a covariance that fails to factorise gives NaN
            scaled = gram[:, :-1, :-1] * widths[:, None] * widths[..., None]
            precision, pull = np.eye(widths.shape[1]) + scaled, gram[:, :-1, -1] * widths
            mean = np.linalg.solve(precision, pull[..., None])[..., 0]
            quadratic = gram[:, -1, -1] - (pull * mean).sum(1)
            return cls(widths, mean, precision, (quadratic + np.log(np.linalg.det(precision))) / 2)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Each particle's shift of rho's white coefficients."""
        root, normals = np.linalg.cholesky(self.precision), rng.normal(size=self.mean.shape)
        scatter = np.linalg.solve(root.swapaxes(1, 2), normals[..., None])[..., 0]
        return self.widths * (self.mean + scatter)
