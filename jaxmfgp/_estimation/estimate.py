"""All that a fit learns."""

from dataclasses import dataclass

import numpy as np

from jaxmfgp._estimation.reports import Report
from jaxmfgp._math.types import Values


@dataclass(frozen=True, eq=False)
class Estimate:
    """With the prepared data, it determines the chain.

    In `params` and `draws` the noise variance is the estimated part: 0 where the noise is known.
    """

    params: tuple[Values, ...]
    draws: tuple[Values, ...]
    inducing: np.ndarray | None = None
    log_likelihood: float | None = None
    reports: tuple[Report, ...] = ()
    warnings: tuple[str, ...] = ()
