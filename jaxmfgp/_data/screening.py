"""What the values of one column show by themselves, before any fit."""

from itertools import product

import numpy as np

_FAR = 8  # ranges of the other values, beyond which a value is stray
# Solvers and loggers write these, or their negatives, for a failed run or a missing value.
_CODES = np.r_[
    10.0 ** np.arange(2, 16) - 1,  # 99, 999 and so on
    [99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 99999.9, 99999.99, 32767, 32768, 65535],
]
_LEAST_PENALTY = 1e6  # from here on, so is any number with one significant digit
_SURELY_A_CODE = 1e30  # such a number needs no others to be compared with
_HUGE = 1e15  # times the median size: so is a number near the limit of a floating-point type


def decades_spanned(values: np.ndarray) -> float:
    """How many the values span, if they are spread evenly by their logarithms; otherwise 0.

    They must have one sign, and be far likelier under a log-uniform law than under a uniform one.
    Zeros, such as the dose of a control, are passed over.
    """
    sizes = np.unique(np.abs(values[values != 0]))
    if len(sizes) < 3 or values.min() < 0 < values.max() or sizes[-1] < 300 * sizes[0]:
        return 0.0
    decades = np.log10(sizes[-1]) - np.log10(sizes[0])
    return float(decades) if _gain_of_logarithms(sizes) > 0.7 else 0.0


def _gain_of_logarithms(sizes: np.ndarray) -> float:
    """The mean log-density of distinct, positive values: log-uniform, less uniform."""
    logs = np.log(sizes)
    return float(np.log(np.ptp(sizes)) - np.log(np.ptp(logs) + 1e-300) - logs.mean())


def stray_rows(values: np.ndarray) -> np.ndarray:
    """The rows far beyond all others, if they are few or all alike, as codes for failure are."""
    distinct, rows = np.unique(values), np.zeros(0, int)
    for low, high in sorted(product(range(4), repeat=2), key=sum)[1:]:
        if len(bulk := distinct[low : len(distinct) - high]) < 6:
            continue
        ends = np.r_[-np.inf, distinct, np.inf][[low, len(distinct) - high + 1]]
        if min(bulk[0] - ends[0], ends[1] - bulk[-1]) > _FAR * (bulk[-1] - bulk[0]):
            rows = np.flatnonzero((values < bulk[0]) | (values > bulk[-1]))
    return rows if 2 * len(rows) < len(values) else rows[:0]


def failure_codes(values: np.ndarray) -> np.ndarray:
    """The rows whose values are written as codes for failure are, and lie far beyond the others.

    No fit is needed to tell these, so they may be most of the rows, and as large as they like.
    """
    is_suspect = looks_like_a_code(values)
    others = values[~is_suspect & ~np.isnan(values)]
    if not is_suspect.any() or len(np.unique(others)) < 2:
        return np.flatnonzero(is_suspect & (np.abs(values) >= _SURELY_A_CODE))
    # A true result is sometimes a round number, but hardly ever a negative one below all others.
    is_below = values < min(others.min() - np.ptp(others), 0.0)
    return np.flatnonzero(is_suspect & (is_below | are_far_beyond(others, values)))


def penalties(values: np.ndarray, bad_side: float) -> np.ndarray:
    """The rows that share the worst value, if that is a round number far beyond all the others.

    `bad_side` is 1 if large values are bad, and -1 if small ones are.
    """
    signed = bad_side * values
    worst = np.nanmax(signed, initial=-np.inf)
    others, rows = signed[signed < worst], np.flatnonzero(signed == worst)
    if len(rows) < 2 or len(np.unique(others)) < 3 or worst <= 0 or worst != float(f"{worst:.1g}"):
        return rows[:0]
    return rows if are_far_beyond(others, signed[rows]).all() else rows[:0]


def looks_like_a_code(values: np.ndarray) -> np.ndarray:
    """For each entry of an array whose first axis is the rows."""
    sizes = np.abs(np.nan_to_num(values))
    large = np.maximum(sizes, _LEAST_PENALTY)
    digits = large / 10 ** np.floor(np.log10(large))
    is_round = (sizes >= _LEAST_PENALTY) & (np.abs(digits - digits.round()) < 1e-6)
    is_huge = sizes / _HUGE > np.maximum(np.median(sizes, axis=0), 1.0)
    return np.isin(sizes.clip(max=_HUGE).round(2), _CODES) | is_round | is_huge


def are_far_beyond(others: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where the others are skewed as a logarithm would mend, a value must be far on that scale."""
    lower, upper = others.min(), others.max()
    is_far = np.maximum(lower - values, values - upper) > _FAR * (upper - lower)
    if lower > 0 and _gain_of_logarithms(np.unique(others)) > 0.1:
        is_far &= (values <= 0) | (values / upper > upper / lower)
    return is_far
