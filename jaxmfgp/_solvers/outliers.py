"""Which rows look wrong, and what it costs to call them so."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree
from scipy.special import bdtrc

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.screening import stray_rows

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
    if not count:
        return []
    # Each error so far was measured with the later suspects still in, and a cluster of them makes
    # a sound neighbour look wrong too. So all are measured again, against the other rows alone.
    sites = np.array(order[:count])
    root = solve_triangular(columns[:count, sites], np.eye(count))  # of those errors' covariance
    together = root @ (errors[:count] / root.diagonal())
    stands_out = np.abs(together) > _GAP * max(sizes[count:]) * np.linalg.norm(root, axis=1)
    return _observed_rows(level, sites[stands_out], together[stands_out])


def by_residuals(
    level: LevelData, errors: np.ndarray, deviations: np.ndarray, rows: np.ndarray
) -> list[int]:
    """From the errors of these `rows`, at a level so large that no outlier can hide another."""
    residuals = np.abs(errors) / deviations
    order = np.argsort(-residuals)[: int(_MOST * len(errors)) + 1]
    count = _count(residuals[order], np.full(len(order) - 1, _robust_sd(residuals)), len(level))
    return _observed_rows(level, rows[order[:count]], errors[order[:count]])


def log_probability(level: LevelData) -> float:
    """The log-probability of the rows that are left out, so that leaving rows out is not free.

    Each row is an outlier with a small chance, and its output then follows a wide Cauchy law, as
    does each of its derivatives.
    """
    if not level.outliers:
        return 0.0
    observed, count = level.observed, len(level.outliers)
    columns = [observed.z]
    if observed.gradients is not None:
        columns += [*observed.gradients.values.T]
    result = np.log(count / len(observed)) * count - 3
    for values in columns:
        good, bad = (
            own[~np.isnan(own)] for own in (values[level.good_rows], values[[*level.outliers]])
        )
        if len(good):
            centre, scale = np.median(good), 2 * good.std() or 1.0
            result -= np.log(np.pi * scale * (1 + ((bad - centre) / scale) ** 2)).sum()
    return float(result)


def _robust_sd(sizes: np.ndarray) -> float:
    return float(np.quantile(sizes, 0.68))


def _count(sizes: np.ndarray, scales: np.ndarray, n: int) -> int:
    """How many of the largest residuals are outliers.

    They are those before the clearest gap to the smaller ones, if any gap is clear enough.
    """
    least = np.minimum.accumulate(sizes)[:-1]
    following = np.maximum.accumulate(sizes[::-1])[::-1][1:]
    threshold = np.maximum(_THRESHOLD, _THRESHOLD_PER_SHARE * np.arange(1, len(sizes)) / n)
    is_clear = (least > threshold * scales) & (least > _GAP * following)
    gaps = np.where(is_clear, least / (following + 1e-300), 0.0)
    return int(gaps.argmax()) + 1 if is_clear.any() else 0


def _is_confirmed(level: LevelData, sites: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which suspects their neighbours agree with, as at a narrow peak or in a small regime.

    Mistakes strike rows at random, so a suspect's nearest row is seldom one with a like error. Runs
    also fail in whole regions, but then they give one code far from the outputs, or absurd values.
    """
    count, is_confirmed = len(sites), np.zeros(len(sites), bool)
    if count < 2:
        return is_confirmed
    scaled, z, sound = level.x / level.span, level.z[sites], np.delete(level.z, sites)
    distances, nearest = (found[:, 1] for found in KDTree(scaled).query(scaled[sites], k=2))
    error_at = np.zeros(len(level))
    error_at[sites] = errors
    ratios, spreads_off = error_at[nearest] / errors, np.abs(errors) / (sound.std() or np.inf)
    is_failure = spreads_off > np.where(level.z[nearest] == z, 10, 1000)
    agrees = (distances > 0) & (ratios > 1 / 3) & (ratios < 3) & ~is_failure
    pairs = len(np.unique(np.sort(np.c_[sites, nearest][agrees]), axis=0))
    by_chance = bdtrc(pairs - 1, count, (count - 1) / (len(level) - 1))
    return agrees if by_chance < 0.05 else is_confirmed


def _observed_rows(level: LevelData, sites: np.ndarray, errors: np.ndarray) -> list[int]:
    """The suspect sites that no neighbour confirms, as observed rows.

    Of a site's replicates, that is the farthest in the direction of its error, with its copies.
    """
    is_wrong = ~_is_confirmed(level, sites, errors)
    sites, errors = sites[is_wrong], errors[is_wrong]
    if not len(sites):
        return []
    good, z = level.good_rows, level.observed.z
    rows = (good[level.sites == site] for site in sites)
    worst = [
        replicates[(z[replicates] * np.sign(e)).argmax()]
        for replicates, e in zip(rows, errors, strict=True)
    ]
    copies = level.observed.copies
    return np.flatnonzero(np.isin(copies, copies[worst])).tolist()


def stray_outputs(level: LevelData) -> list[int]:
    """The observed rows whose outputs lie far beyond all others, unless their neighbours agree.

    Two or three such rows among a few dozen hide each other from a fit, which widens to hold them.
    """
    sites = stray_rows(level.z)
    errors = level.z[sites] - np.median(level.z)
    return _observed_rows(level, sites, errors) if len(sites) > 1 else []
