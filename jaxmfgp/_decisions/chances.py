"""The chance that a Gaussian output lies within its limits."""

import numpy as np
from scipy.special import erfcx, log_ndtr

from jaxmfgp._decisions.acquisition import Forecast


def margins_within(at: Forecast, ends: np.ndarray) -> np.ndarray:
    """(2, n), how many deviations the mean lies above the lower end, and below the upper."""
    return np.array([at.mean - ends[0], ends[1] - at.mean]) / at.sd


def log_chance(at: Forecast, ends: np.ndarray) -> np.ndarray:
    """That a value lies between these ends. Far outside, the nearer one's tail keeps its digits."""
    margins = margins_within(at, ends)
    near, far = log_ndtr(margins.min(0)), log_ndtr(-margins.max(0))
    return near + np.log1p(-np.exp(np.minimum(far - near, -1e-12)))


def slope_of_log_chance(margins: np.ndarray) -> np.ndarray:
    """The derivative of `log_ndtr`: the normal density over its distribution function."""
    return np.sqrt(2 / np.pi) / erfcx(-margins / np.sqrt(2))
