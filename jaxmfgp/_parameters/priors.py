"""The forms that a parameter's prior can take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri


class Prior(NamedTuple):
    """Normal in the coordinates. The median is in the user's units; a width of 0 pins an entry."""

    median: ArrayLike
    width: ArrayLike


class MappedPrior(NamedTuple):
    """Any other prior, as a function of standard normal variables, which are what is sampled.

    Attributes:
        size: how many such variables it takes.
        coordinates: from their values (particles, size) to the parameter's (particles, entries).
    """

    size: int
    coordinates: Callable[[np.ndarray], np.ndarray]


def given_or(given: Any, default: Any) -> Any:
    """The user's figure for a prior, or else the one that follows the data."""
    return default if given is None else given


def spike_and_slab(centre: float, width: float, probability: float) -> MappedPrior:
    """For the logarithm of a parameter that is log-normal with this probability, and otherwise 0.

    The map is the prior's quantile function, so the sampler passes smoothly from small values to 0.
    """

    def coordinates(normals: np.ndarray) -> np.ndarray:
        upper_tail = np.clip(ndtr(-normals) / probability, 1e-300, 1.0)
        return centre - width * ndtri(upper_tail)

    return MappedPrior(1, coordinates)
