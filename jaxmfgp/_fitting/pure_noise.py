"""The guard against a level below that holds nothing but noise.

Maximum likelihood takes some of any noise for signal. A level above would then inherit that, and
predict worse than it would alone.
"""

from dataclasses import replace

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._estimation.objectives import Subproblem


def is_pure_noise(level: LevelData, log_likelihood: float) -> bool:
    """Whether the fit beats white noise about the trend by no more than chance would."""
    if level.gradients is not None:  # its likelihood is of those too
        return False
    counts, within = level.replicates or (np.ones(len(level)), np.zeros(1))
    n = float(counts.sum())
    scatter, variance = (
        float(counts @ residuals**2 + within.sum()) / n
        for residuals in (level.detrended(level.z), level.z - counts @ level.z / n)
    )
    if n < 15 or scatter < 0.9 * variance or scatter <= (1e-9 * level.spread) ** 2:
        return False
    white = level.log_jacobian - n / 2 * (np.log(2 * np.pi * scatter) + 1)
    return bool(abs(log_likelihood - white) < min(4 + 1.5 * len(level.span), n / 6))


def shows_no_link(problem: Subproblem) -> bool:
    """Whether a regression on the level below finds no relation either.

    What looks like noise may be fine detail, which this level would repeat at shared inputs.
    """
    level, lower = problem.level, problem.lower
    alone = replace(problem, below=()).regression.residual_sd
    freedom = max(len(level) - len(level.trend.whitener) - 1, 1)
    t_squared = (freedom + 1) * (alone / problem.regression.residual_sd) ** 2 - freedom
    return not (t_squared > 3**2 and any(map(level.shares_inputs, lower)))
