"""Random features, whose weighted sums are prior samples of the stationary term.

A built-in kernel has random Fourier features: cosines with frequencies from its spectrum. A user's
kernel has no known spectrum, so it gets Nyström's features: the kernel at some anchor points.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math import kernels
from jaxmfgp._math.types import Array, Kernel

TURN = 2 * np.pi
# Taylor's series in t², for cos(2 pi t) with |t| <= 1/2.
_COSINE = np.array([(-4 * np.pi**2) ** k / math.factorial(2 * k) for k in range(13)])[::-1]

# Each is Student's t with these degrees of freedom; for a product, in each input alone.
SPECTRA: dict[Kernel, tuple[float, bool]] = {
    kernels.gaussian: (np.inf, False),
    kernels.matern52: (5, False),
    kernels.matern32: (3, False),
    kernels.matern12: (1, False),
    kernels.matern52_product: (5, True),
    kernels.matern32_product: (3, True),
    kernels.matern12_product: (1, True),
}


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
    squared = (turns - jnp.round(turns)) ** 2
    return jnp.polyval(_COSINE, squared)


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


def spectral_frequencies(
    kernel: Kernel, width: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(width, count), in radians per length scale, and each one's share of the variance.

    Data pins the low frequencies down, so the posterior's variance comes from the rare high ones.
    They are drawn more often than the spectrum has them, and weighted down.
    """
    freedom, is_product = SPECTRA[kernel]
    shape = (width, 1, count) if is_product else (1, width, count)
    drawn = rng.normal(size=shape)
    if freedom < np.inf:
        drawn /= np.sqrt(rng.chisquare(freedom, (len(drawn), 1, count)) / freedom)
    widest = 1 + 2.5 / np.sqrt(max(width, 1)) if freedom == np.inf else 30.0
    stretches = np.append(1.0, np.geomspace(1, widest, 7))
    drawn *= np.resize(stretches, count)
    densities = np.array(
        [_log_density(drawn / stretch, freedom) - width * np.log(stretch) for stretch in stretches]
    )
    shares = np.exp(densities[0] - logsumexp(densities, axis=0, b=1 / len(stretches))) / count
    return drawn.reshape(width, count), shares


def _log_density(drawn: np.ndarray, freedom: float) -> np.ndarray:
    """Up to a constant. The first axis holds independent blocks of inputs."""
    squares = (drawn**2).sum(1)
    if freedom == np.inf:
        return -squares.sum(0) / 2
    return -(freedom + drawn.shape[1]) / 2 * np.log1p(squares / freedom).sum(0)
