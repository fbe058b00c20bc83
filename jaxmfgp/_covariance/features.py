"""Random features, whose weighted sums are prior samples of the stationary term.

A built-in kernel has random Fourier features: cosines with frequencies from its spectrum. A user's
kernel has no known spectrum, so it gets Nyström's features: the kernel at some anchor points.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math.types import Array

TURN = 2 * np.pi
# Taylor's series in t², for cos(2 pi t) with |t| <= 1/2.
_COSINE = np.array([(-4 * np.pi**2) ** k / math.factorial(2 * k) for k in range(13)])[::-1]


class Features(NamedTuple):
    """The f features that a group of r samples shares. Angles are counted in turns."""

    weights: Float[Array, "r f"]
    origin: Float[Array, " d"]  # subtracted from the inputs, since large offsets would cost digits
    frequencies: Float[Array, "d f"]
    phases: Float[Array, " f"]
    of_factors: tuple[Array, ...]  # the frequencies of each factor of the kernel
    anchors: Float[Array, "f d"] | None
    anchor_whitener: Float[Array, "f f"] | None


def cosine(turns: Array) -> Array:
    """cos(2 pi turns). XLA's own is not vectorised in float64, and would take most of the time."""
    return jnp.polyval(_COSINE, (turns - jnp.round(turns)) ** 2)


def anchor_points(level: LevelData, size: int, rng: np.random.Generator) -> np.ndarray:
    """Some of the level's rows, and then random points in a box a little wider than theirs."""
    rows = level.x[rng.permutation(len(level))[: size // 2]]
    unit = rng.uniform(-0.15, 1.15, (size - len(rows), len(level.span)))
    return np.vstack([rows, (level.corner + unit * level.span) * level.uses])


def missed_by_anchors(whiteners: Float[Array, "groups f f"]) -> float:
    """The share of the variance that the anchors miss at a new point.

    Each pivot of a Cholesky factor is the variance at one anchor that the earlier ones leave
    unexplained, so the last few pivots measure it.
    """
    pivots = np.diagonal(whiteners, axis1=1, axis2=2) ** -2.0
    return float(np.median(pivots[:, -32:] / pivots[:, :1]))
