"""Which rows look wrong, and what it costs to call them so."""

import numpy as np

from jaxmfgp._data.level_data import LevelData

_THRESHOLD = 5.0  # in robust standard deviations of the other rows' residuals
# A large share of the rows is more likely the function's own tail, so it must stand out further.
_THRESHOLD_PER_SHARE = 150.0
_GAP = 2.0  # to the worst of those; without one the tails are heavy, and no row is wrong
_MOST = 0.15  # of the rows


def by_leave_one_out(
    level: LevelData, whitener: np.ndarray, correction: np.ndarray, weights: np.ndarray
) -> list[int]:
    """Take the worst row out, in closed form, again and again, so that none can hide another.

    The arrays are those of one draw of an exact posterior, with a column for each row.
    """
    n = len(level)
    diagonal = np.einsum("ij,ij->j", whitener, whitener) - (correction**2).sum(0)
    weights, is_left = weights.copy(), np.ones(n, bool)
    most = min(max(int(_MOST * n), 1), max(n - level.n_coefficients - 3, 0), 200)
    columns = np.zeros((most + 1, n))
    order, sizes, others, errors = [], [], [], []
    for step in range(len(columns)):
        residuals = np.abs(weights) / np.sqrt(np.maximum(diagonal, 1e-300)) * is_left
        if diagonal[worst := int(residuals.argmax())] <= 0:
            break
        order.append(worst)
        sizes.append(residuals[worst])
        others.append(_robust_sd(residuals[is_left]))
        errors.append(weights[worst] / diagonal[worst])
        if step >= 3 and max(sizes[-3:]) < 3.5 * others[-1]:  # only ordinary rows are left
            break
        column = whitener[:, worst] @ whitener - correction[:, worst] @ correction
        column -= columns[:step, worst] @ columns[:step]
        columns[step], is_left[worst] = column / np.sqrt(diagonal[worst]), False
        weights -= column * errors[-1]
        diagonal -= columns[step] ** 2
    count = _count(np.array(sizes), np.array(others[1:]), n)
    return _observed_rows(level, order[:count], errors[:count])


def by_residuals(
    level: LevelData, errors: np.ndarray, deviations: np.ndarray, rows: np.ndarray
) -> list[int]:
    """From the errors of these `rows`, at a level so large that no outlier can hide another."""
    residuals = np.abs(errors) / deviations
    order = np.argsort(-residuals)[: int(_MOST * len(errors)) + 1]
    count = _count(residuals[order], np.full(len(order) - 1, _robust_sd(residuals)), len(level))
    return _observed_rows(level, rows[order[:count]].tolist(), errors[order[:count]].tolist())


def log_probability(level: LevelData) -> float:
    """That of the outliers: each is rare, and its output then follows a wide Cauchy law."""
    if not level.outliers:
        return 0.0
    z = level.observed.z
    centre, scale = np.median(z[level.good_rows]), 2 * z[level.good_rows].std() or 1.0
    distances = (z[list(level.outliers)] - centre) / scale
    rarity = np.log(len(distances) / len(z)) * len(distances) - 3
    return float(rarity - np.log(np.pi * scale * (1 + distances**2)).sum())


def _robust_sd(sizes: np.ndarray) -> float:
    return float(np.quantile(sizes, 0.68))


def _count(sizes: np.ndarray, scales: np.ndarray, n: int) -> int:
    """How many leading residuals stand clearest of all that follow, if any stand well clear."""
    least = np.minimum.accumulate(sizes)[:-1]
    following = np.maximum.accumulate(sizes[::-1])[::-1][1:]
    threshold = np.maximum(_THRESHOLD, _THRESHOLD_PER_SHARE * np.arange(1, len(sizes)) / n)
    is_clear = (least > threshold * scales) & (least > _GAP * following)
    gaps = np.where(is_clear, least / (following + 1e-300), 0.0)
    return int(gaps.argmax()) + 1 if is_clear.any() else 0


def _observed_rows(level: LevelData, sites: list[int], errors: list[float]) -> list[int]:
    """Of a site's replicates, the farthest in the direction of its error, with its copies."""
    if level.sites is None or not sites:
        return sites
    good, z = level.good_rows, level.observed.z
    rows = (good[level.sites == site] for site in sites)
    worst = [
        replicates[(z[replicates] * np.sign(e)).argmax()]
        for replicates, e in zip(rows, errors, strict=True)
    ]
    copies = level.observed.copies
    return np.flatnonzero(np.isin(copies, copies[worst])).tolist()
