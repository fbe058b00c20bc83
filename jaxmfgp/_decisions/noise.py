"""What the runs so far prove about noise."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from jaxmfgp._covariance.noise import is_negligible
from jaxmfgp._fitting.fitted_level import FittedLevel

Noise: TypeAlias = Literal["none", "possible", "shown"]


def noise_of(levels: Sequence[FittedLevel]) -> Noise:
    """Of one level of each output. Only the user or repeated runs can show that there is noise.

    An estimate cannot tell noise from detail that is too fine for the rows, and a solver would
    repeat that detail exactly.
    """
    found = set[Noise]()
    for level in levels:
        observed, variances = level.data.observed, level.params
        is_repeat = observed.repeats != np.arange(len(observed))
        least = 1e-6 * min(float(variances["variance"]), observed.z.var() or np.inf)
        if observed.noise is not None:
            found.add("shown" if observed.noise.min() > 0 else "none")
        elif is_negligible(level.data, level.draws) or variances["noise_variance"] <= least:
            found.add("none")
        elif is_repeat.any():
            found.add("shown" if (observed.z != observed.z[observed.repeats]).any() else "none")
        else:
            found.add("possible")
    return "shown" if "shown" in found else "possible" if "possible" in found else "none"
