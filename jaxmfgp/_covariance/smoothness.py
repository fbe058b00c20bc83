"""A choice among three kernels, made by a parameter.

A sampler can then average over them, and a search can compare them without compiling again.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jaxmfgp._math import kernels
from jaxmfgp._math.derivatives import elementwise
from jaxmfgp._math.types import Array, Kernel, Points, Values
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.priors import MappedPrior
from jaxmfgp._parameters.space import Parameter
from jaxmfgp._parameters.transforms import Fixed, Linear

# The parameter `kernel_index` is a position in these.
CHOICES: tuple[Kernel, ...] = (kernels.gaussian, kernels.matern52, kernels.matern32)
# Their prior probabilities. A response is mostly either smooth or plainly rough.
_PRIOR = (0.4, 0.2, 0.4)


def kernel_index(context: PriorContext) -> Parameter:
    """It is sampled or held, but never searched, since it has no gradient."""
    held, is_sampled = (
        np.asarray(context.held.get("kernel_index", 0.0)),
        "kernel" in context.averaged,
    )
    return Parameter(
        name="kernel_index",
        label=None,
        domain="0 or more",
        guess=held,
        transform=Linear(np.ones(())) if is_sampled else Fixed(held),
        sampled_prior=MappedPrior(1, _index) if is_sampled else None,
    )


def correlation(params: Values, a: Points, b: Points) -> Float[Array, "n m"]:
    """The chosen kernel."""
    squared = kernels.squared_distance(a, b, params["length_scales"])
    return _of_squared_distance(squared, params["kernel_index"])


@elementwise
def _of_squared_distance(squared: Array, index: Array) -> Array:
    """The three kernels share one exponential, which is most of their cost."""
    is_gaussian, is_matern52 = index < 1, index == 1
    rate = jnp.where(is_matern52, 5.0, 3.0)
    s = jnp.sqrt(rate * jnp.maximum(squared, kernels.NEAR))
    exponential = jnp.exp(-jnp.where(is_gaussian, squared / 2, s))
    matern = (1 + s + is_matern52 * s**2 / 3) * exponential
    near = 1 - jnp.where(is_matern52, 5 / 6, 3 / 2) * squared
    return jnp.where(is_gaussian, exponential, jnp.where(squared <= kernels.NEAR, near, matern))


def probabilities(draws: Values) -> np.ndarray:
    """The share of the draws that has each of `CHOICES`."""
    indices = np.minimum(np.ravel(draws["kernel_index"]), len(CHOICES) - 1).astype(int)
    return np.bincount(indices, minlength=len(CHOICES)) / len(indices)


def _index(normals: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.cumsum(_PRIOR[:-1]), ndtr(normals)).astype(float)
