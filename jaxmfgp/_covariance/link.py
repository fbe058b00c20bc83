"""The nonlinear link: the level's own process takes the level below as one more input.

`link="nonlinear"` gives the stationary kernel the factor `Link`. The preset adds a `LinkTerm`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.features import Features
from jaxmfgp._covariance.space import Log, Parameter, Prior, spike_and_slab
from jaxmfgp._covariance.stationary import Stationary
from jaxmfgp._covariance.term import NOTABLE, Factor, LevelBelow, Term, doubt
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._math.types import Array, Points, Values, Vector

_LABEL = "1 / length scale on the level below"

# The chance that the link is nonlinear at all: two models of one thing mostly keep in step.
_PROBABILITY = 0.35
# If so, its sd is log-normal about this share of the residuals' sd, and its length scale about this
# many sds of the level below. That is a gentle bend, though the widths allow far more.
_SIZE, _SIZE_WIDTH = 0.3, 2.0
_SCALE, _SCALE_WIDTH = 2.0, 0.8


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
            label=_LABEL,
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
        return not probability_of_link(draws)

    def findings(self, level: LevelData, names: Names, draws: Values) -> Iterator[str]:
        if (chance := probability_of_link(draws)) > (NOTABLE if "link_variance" in draws else 0.5):
            lower = level.index - 1
            yield f"Level {level.index} depends nonlinearly on level {lower}{doubt(chance)}."


def probability_of_link(draws: Values) -> float:
    """The share of the draws in which the link is nonlinear, by this factor or by a `LinkTerm`."""
    return float(np.mean(np.asarray(draws.get("link_variance", draws.get("link", 0.0))) > 0))


@dataclass(frozen=True)
class LinkTerm(Term):
    """A smooth function of the value of the level below, which may also change with the inputs.

    It is added to rho times that level, and fades beyond the values that the rows have seen, so the
    link is linear there. Its parameters are `link_variance`, which is 0 for a linear link; `link`,
    the inverse length scale on the level below; and `link_inputs`, which multiplies the stationary
    term's inverse length scales, so that 0 gives the same curve at all inputs.

    Attributes:
        product: a Gaussian kernel in the inputs times a `Link`, which it evaluates at those.
    """

    product: Stationary

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        spread = float(np.std(np.asarray(context.below[0].mean))) if context.below else 0.0
        is_certain = "link" in context.free
        is_on = spread > 0 and (is_certain or "link" in context.averaged)

        def declared(name: str, label: str | None, median: float, width: float) -> Parameter:
            unit = np.array(median * is_on)
            return Parameter(
                name=name,
                label=label,
                is_optional=True,
                domain="0 or more",
                guess=unit,
                transform=Log(unit),
                bounds=(-5 * width * is_on, 5 * width * is_on),
                starts=(-width, width),
                prior=Prior(unit, width * is_on),
                is_penalised=True,
            )

        width = 2 * _SIZE_WIDTH
        size = declared(
            "link_variance", "nonlinear part (sd)", (_SIZE * context.residual_sd) ** 2, width
        )
        switch = spike_and_slab(0.0, width, _PROBABILITY) if is_on and not is_certain else None
        yield replace(size, is_variance=True, sampled_prior=switch)
        yield declared("link", _LABEL, 1 / (_SCALE * (spread or 1.0)), _SCALE_WIDTH)
        inputs = declared("link_inputs", None, 1.0, 1.5)
        yield replace(inputs, sampled_prior=spike_and_slab(0.0, 1.0, 0.5) if is_on else None)

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None
    ) -> Float[Array, "n m"]:
        return self.product.between(_of_product(params), a, b, below)

    def variance(self, params: Values, x: Points) -> Vector:
        return jnp.full(x.shape[0], params["link_variance"])

    def draw_features(
        self, params: Values, level: LevelData, shape: tuple[int, int], rng: np.random.Generator
    ) -> Features:
        return self.product.draw_features(_of_product(params), level, shape, rng)

    def samples(
        self, params: Values, features: Features, x: Points, below: Vector, count: int
    ) -> Array:
        return self.product.samples(_of_product(params), features, x, below, count)

    def in_use(self, draws: Values) -> "LinkTerm | None":
        return self if probability_of_link(draws) else None

    @property
    def depends_on_below(self) -> bool:
        return True

    def findings(self, level: LevelData, names: Names, draws: Values) -> Iterator[str]:
        return Link().findings(level, names, draws)


def _of_product(params: Values) -> Values:
    scales = params["length_scales"] / (params["link_inputs"] + 1e-9)
    return params | {"variance": params["link_variance"], "length_scales": scales}
