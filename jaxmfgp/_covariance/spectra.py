"""The kernels' spectra, from which random features take their frequencies."""

import numpy as np
from scipy.special import logsumexp

from jaxmfgp._math import kernels
from jaxmfgp._math.types import Kernel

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


def frequencies(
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
