"""The nonlinear link: the level's own process takes the level below as one more input."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance.term import NOTABLE, Factor, LevelBelow, doubt
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._math.types import Array, Points, Values, Vector
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.priors import Prior
from jaxmfgp._parameters.space import Parameter
from jaxmfgp._parameters.transforms import Log

LABEL = "1 / length scale on the level below"


@dataclass(frozen=True)
class Link(Factor):
    """A Gaussian kernel in the value of the level below, averaged over that level's posterior.

    If the difference between two of its values has the mean g and the variance v, the factor is
    exp(-link^2 g^2 / (2 w)) / sqrt(w), with w = 1 + link^2 v. The parameter `link` is the inverse
    of the kernel's length scale, so 0 switches it off.
    """

    depends_on_below = True

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        is_on = "link" in context.free and bool(context.below)
        extent = float(np.ptp(np.asarray(context.below[0].mean))) if context.below else 0.0
        unit = np.array(1 / extent if is_on and extent > 0 else 0.0)
        yield Parameter(
            name="link",
            label=LABEL,
            is_optional=True,
            domain="0 or more",
            guess=2 * unit,
            transform=Log(unit),
            bounds=(-5.0 * is_on, 5.0 * is_on),
            starts=(-0.5, 2.0),
            prior=Prior(2 * unit, 1.0 * is_on),
            is_penalised=True,
        )

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None
    ) -> Float[Array, "n m"] | float:
        if below is None:
            return 1.0
        # The mean and the variance of the difference between the level below at `a` and at `b`.
        gap = below.means[0][:, None] - below.means[1][None]
        spread = below.variances[0][:, None] + below.variances[1][None] - 2 * below.covariance
        widened = 1 + params["link"] ** 2 * jnp.maximum(spread, 0.0)
        return jnp.exp(-((params["link"] * gap) ** 2) / (2 * widened)) * jax.lax.rsqrt(widened)

    def draw_frequencies(self, params: Values, size: int, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(params["link"]) * rng.normal(size=size)

    def phases(self, frequencies: Array, x: Points, below: Vector) -> Float[Array, "m f"]:
        return below[:, None] * frequencies[None]

    def is_off(self, draws: Values) -> bool:
        return not probability(draws)

    def findings(self, level: LevelData, names: Names, draws: Values) -> Iterator[str]:
        if (chance := probability(draws)) > (NOTABLE if "link_variance" in draws else 0.5):
            lower = level.index - 1
            yield f"Level {level.index} depends nonlinearly on level {lower}{doubt(chance)}."


def probability(draws: Values) -> float:
    """The share of the draws in which the link is nonlinear, by this factor or by a `LinkTerm`."""
    return float(np.mean(np.asarray(draws.get("link_variance", draws.get("link", 0.0))) > 0))
