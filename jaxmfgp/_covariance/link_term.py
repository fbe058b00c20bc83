"""The preset's nonlinear link: a term of its own, beside the level's stationary one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance import link
from jaxmfgp._covariance.features import Features
from jaxmfgp._covariance.stationary import Stationary
from jaxmfgp._covariance.term import LevelBelow, Term
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._math.types import Array, Points, Values, Vector
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.priors import Prior, spike_and_slab
from jaxmfgp._parameters.space import Parameter
from jaxmfgp._parameters.transforms import Log

_PROBABILITY = (
    0.35  # that the link is nonlinear at all: two models of one thing mostly keep in step
)
# If so, its sd is log-normal about this share of the residuals' sd, and its length scale about this
# many sds of the level below. That is a gentle bend, though the widths allow far more.
_SIZE, _SIZE_WIDTH = 0.3, 2.0
_SCALE, _SCALE_WIDTH = 2.0, 0.8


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
        yield declared("link", link.LABEL, 1 / (_SCALE * (spread or 1.0)), _SCALE_WIDTH)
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
        return self if link.probability(draws) else None

    @property
    def depends_on_below(self) -> bool:
        return True

    def findings(self, level: LevelData, names: Names, draws: Values) -> Iterator[str]:
        return link.Link().findings(level, names, draws)


def _of_product(params: Values) -> Values:
    scales = params["length_scales"] / (params["link_inputs"] + 1e-9)
    return params | {"variance": params["link_variance"], "length_scales": scales}
