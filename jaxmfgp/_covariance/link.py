"""The nonlinear link: a term whose kernel takes the level below as one more input."""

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
from jaxmfgp._covariance.term import NOTABLE, Factor, LevelBelow, Term, with_probability
from jaxmfgp._data.level_data import LevelData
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
        inverse_scale = 1 / (_SCALE * (_spread_below(context) or 1.0))
        yield _log_normal(context, "link", _LABEL, inverse_scale, _SCALE_WIDTH)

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

    def findings(self, level: LevelData, draws: Values) -> Iterator[str]:
        if (chance := probability_of_link(draws)) > NOTABLE:
            finding = f"Level {level.index} depends nonlinearly on level {level.index - 1}"
            yield f"{finding}{with_probability(chance)}."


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

    variances = ("link_variance",)

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        is_on, width = _is_on(context), 2 * _SIZE_WIDTH
        median = (_SIZE * context.residual_sd) ** 2
        size = _log_normal(context, "link_variance", "nonlinear part (sd)", median, width)
        is_in_doubt = is_on and "link" not in context.free
        switch = spike_and_slab(0.0, width, _PROBABILITY) if is_in_doubt else None
        yield replace(size, is_variance=True, sampled_prior=switch)
        yield from Link().parameters(context)
        inputs = _log_normal(context, "link_inputs", None, 1.0, 1.5)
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

    def findings(self, level: LevelData, draws: Values) -> Iterator[str]:
        return Link().findings(level, draws)


def _of_product(params: Values) -> Values:
    scales = params["length_scales"] / (params["link_inputs"] + 1e-9)
    return params | {"variance": params["link_variance"], "length_scales": scales}


def _spread_below(context: PriorContext) -> float:
    return float(np.std(np.asarray(context.below[0].mean))) if context.below else 0.0


def _is_on(context: PriorContext) -> bool:
    """Whether the link is estimated or averaged over. Otherwise its parameters are held at 0."""
    return _spread_below(context) > 0 and "link" in context.free | context.averaged


def _log_normal(
    context: PriorContext, name: str, label: str | None, median: float, width: float
) -> Parameter:
    unit, width = (np.array(median), width) if _is_on(context) else (np.array(0.0), 0.0)
    return Parameter(
        name=name,
        label=label,
        is_optional=True,
        domain="0 or more",
        guess=unit,
        transform=Log(unit),
        bounds=(-5 * width, 5 * width),
        starts=(-width, width),
        prior=Prior(unit, width),
        is_penalised=True,
    )
