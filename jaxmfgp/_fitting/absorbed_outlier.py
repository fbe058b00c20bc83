"""Find an outlier that a level with few rows has absorbed into its parameters.

One wrong row among fifteen can pass for noise, or for a short length scale. Every interval then
widens to hold it, and its leave-one-out residual looks only a little too large. It shows once the
parameters are sampled again without that row.
"""

import numpy as np

from jaxmfgp._data.level_data import prepared, transform_name
from jaxmfgp._fitting.candidate import Candidate
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._runtime.scheduler import Job

_MOST_ROWS = 50  # among more, one row cannot move the parameters enough to hide
# The worst row is worth a second sampling if its residual exceeds this many standard deviations,
# and this many times the typical residual.
_SUSPECT, _SUSPECT_RATIO = 2.3, 3.0
# It is wrong if it then exceeds this many. A sound row at a kink or a jump can reach twenty, since
# the other rows alone suggest a smoother response.
_WRONG = 25.0


def find(level: FittedLevel) -> Job[list[int]]:
    """The observed row that is such an outlier, if there is one."""
    data, description = level.data, level.estimate.description
    is_small = data.n_coefficients + 6 <= len(data) <= _MOST_ROWS
    if not (is_small and level.estimate.n_draws > 1) or data.gradients is not None:
        return []
    sizes = _residual_sizes(level)
    worst = int(sizes.argmax())
    rows = data.good_rows[[worst] if data.sites is None else data.sites == worst]
    if len(rows) > 1 or sizes[worst] < max(_SUSPECT, _SUSPECT_RATIO * np.quantile(sizes, 0.68)):
        return []
    others = prepared(data, transform_name(data), [*data.outliers, *rows.tolist()])
    candidate = Candidate(description, level.parents).changed(data=others)
    sample = yield from candidate.sample(np.random.default_rng(0))
    judge = level.with_draws(sample.draws)
    is_wrong = _residual_sizes(judge)[worst] > _WRONG and judge.outliers() == rows.tolist()
    return rows.tolist() if is_wrong else []


def _residual_sizes(level: FittedLevel) -> np.ndarray:
    """Each row's leave-one-out error, in standard deviations."""
    data, solver = level.data, level.estimate.description.solver
    try:
        mean, variance = solver.leave_one_out(data, level.chain, np.arange(len(data)))
    except ValueError:  # a row that alone determines a coefficient has no such error
        return np.zeros(len(data))
    return np.abs(data.z - mean) / np.sqrt(variance)
