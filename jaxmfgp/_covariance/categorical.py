"""How alike a categorical input's categories are. Such an input holds codes from 0.

Each category has a place in a plane, and a distance of its own from that plane, along an axis of
its own. A last parameter scales all those distances, and so says how much the plane explains. With
every parameter at 0, all categories are equally far apart.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._math.types import Array, Points, Square, Values

PER_CATEGORY = 3
_PREFIX = "categories_"


def parameter_name(column: int) -> str:
    return f"{_PREFIX}{column}"


def columns(params: Values) -> list[int]:
    return sorted(int(name.removeprefix(_PREFIX)) for name in params if name.startswith(_PREFIX))


def without_codes(params: Values, x: Points) -> Points:
    """The inputs as the kernel sees them: 0 for every category."""
    if not (coded := columns(params)):
        return x
    return jnp.where(np.isin(np.arange(x.shape[1]), coded)[None], 0.0, x)


def likeness(params: Values, column: int) -> Square:
    """The correlation of each category with each. NumPy in gives NumPy out."""
    flat = params[parameter_name(column)]
    own = flat[:-1].reshape(-1, PER_CATEGORY)
    xp, plane = own.__array_namespace__(), own[:, :-1]
    heights = xp.exp(2 * (own[:, -1] + flat[-1])) / 2
    squares = ((plane[:, None] - plane[None]) ** 2).sum(2)
    squares += (heights[:, None] + heights[None]) * (1 - np.eye(len(own)))
    return xp.exp(-squares / (2 * params["length_scales"][column] ** 2))


def places(params: Values, column: int) -> np.ndarray:
    """The categories as points, in length scales, between which `likeness` is a Gaussian kernel."""
    flat = np.asarray(params[parameter_name(column)])
    own = flat[:-1].reshape(-1, PER_CATEGORY)
    heights = np.diag(np.exp(own[:, -1] + flat[-1]) / np.sqrt(2))
    return np.hstack([own[:, :-1], heights]) / np.asarray(params["length_scales"])[column]


def correlation(params: Values, column: int, a: Points, b: Points) -> Float[Array, "n m"]:
    table = likeness(params, column)
    # Products with indicators, since the derivative of a look-up is a slow scatter.
    left, right = (jax.nn.one_hot(x[:, column].astype(int), len(table)) for x in (a, b))
    return left @ table @ right.T
