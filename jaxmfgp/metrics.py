"""The paper's scores for a surrogate's accuracy and calibration (its section 4).

Give the interval scores the noise-free truth and the latent variance to judge confidence intervals
(CICP, CIW, IAE_CI), or noisy outputs and latent plus noise variance to judge prediction intervals
(PICP, PIW, IAE_PI). `score` does both. For m outputs the arguments are (n, m): Q2 is then the
mean of the outputs' own, and the other scores pool all values.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxmfgp._data.checks import aligned, by_name, check_same_rows, column_names, finite, vector
from jaxmfgp._data.scalars import probability_of

if TYPE_CHECKING:
    from jaxmfgp._model.prediction import Prediction

__all__ = ["Scores", "coverage", "coverage_curve", "crps", "iae", "q2", "score", "width"]


class Scores(NamedTuple):
    """Every score of a prediction. Those that need the noise-free truth are None without it.

    Attributes:
        q2: on the truth if that is given, and otherwise on the noisy outputs.
        cicp: the share of the true values that the confidence intervals hold.
        picp: the share of the noisy outputs that the prediction intervals hold.
        ciw: the mean width of the confidence intervals.
        piw: the mean width of the prediction intervals.
        iae_ci: the integral absolute error of the confidence intervals.
        iae_pi: the integral absolute error of the prediction intervals.
    """

    q2: float
    cicp: float | None
    picp: float
    ciw: float
    piw: float
    iae_ci: float | None
    iae_pi: float


def q2(truth: ArrayLike, mean: ArrayLike) -> float:
    """The predictivity coefficient, 1 - mean((truth - mean)^2) / var(truth).

    Args:
        truth: the true values, (n,) or (n, m).
        mean: their predictions, of the same shape.

    Returns:
        1 for perfect predictions, and 0 for ones that are no better than the truth's average.

    Raises:
        ValueError: the shapes differ, a value is not finite, or all true values are equal.
    """
    truth, mean = _arrays(truth=truth, mean=mean)
    if not (varies := np.ptp(truth, axis=0) > 0).any():
        raise ValueError("Q2 is undefined when all true values are equal; score on varied outputs.")
    return float(1 - np.mean(np.mean((truth - mean) ** 2, axis=0)[varies] / truth.var(0)[varies]))


def coverage(
    truth: ArrayLike, mean: ArrayLike, variance: ArrayLike, probability: float = 0.95
) -> float:
    """The share of true values inside the Gaussian interval of the given probability.

    Args:
        truth: the true values, (n,) or (n, m).
        mean: their predictions, of the same shape.
        variance: the predictions' variances, (n,) or (n, m).
        probability: of the interval, between 0 and 1.

    Returns:
        A share from 0 to 1. Below `probability`, the intervals are too narrow.

    Raises:
        ValueError: the shapes differ, a value is not finite, or a variance is negative.
    """
    return float(np.mean(_distances(truth, mean, variance) <= _quantile(probability)))


def width(variance: ArrayLike, probability: float = 0.95) -> float:
    """The mean width of the Gaussian interval of the given probability.

    Args:
        variance: the predictions' variances, (n,) or (n, m).
        probability: of the interval, between 0 and 1.

    Returns:
        The width, in the outputs' units.

    Raises:
        ValueError: a variance is negative or not finite.
    """
    return float(2 * _quantile(probability) * _deviations(variance).mean())


def coverage_curve(
    truth: ArrayLike, mean: ArrayLike, variance: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The `coverage` at every probability. For a calibrated model the two are equal.

    Args:
        truth: the true values, (n,) or (n, m).
        mean: their predictions, of the same shape.
        variance: the predictions' variances, (n,) or (n, m).

    Returns:
        The probabilities 0.001, 0.002, ..., 0.999, and the coverage at each.

    Raises:
        ValueError: the shapes differ, a value is not finite, or a variance is negative.
    """
    probabilities = np.arange(1, 1000) / 1000
    distances = np.sort(_distances(truth, mean, variance), axis=None)
    inside = np.searchsorted(distances, ndtri((1 + probabilities) / 2), side="right")
    return probabilities, inside / len(distances)


def iae(truth: ArrayLike, mean: ArrayLike, variance: ArrayLike) -> float:
    """The integral absolute error: the area between the coverage curve and the diagonal.

    Args:
        truth: the true values, (n,) or (n, m).
        mean: their predictions, of the same shape.
        variance: the predictions' variances, (n,) or (n, m).

    Returns:
        A number from 0, for perfect calibration, to 0.5.

    Raises:
        ValueError: the shapes differ, a value is not finite, or a variance is negative.
    """
    probabilities, covered = coverage_curve(truth, mean, variance)
    return float(np.trapezoid(np.abs(covered - probabilities), probabilities))


def crps(truth: ArrayLike, mean: ArrayLike, variance: ArrayLike) -> float:
    """The mean continuous ranked probability score of Gaussian predictions.

    It rewards accuracy and calibration together, and is the mean absolute error where the variance
    is 0.

    Args:
        truth: the true values, (n,) or (n, m).
        mean: their predictions, of the same shape.
        variance: the predictions' variances, (n,) or (n, m).

    Returns:
        The score, in the outputs' units. Lower is better.

    Raises:
        ValueError: the shapes differ, a value is not finite, or a variance is negative.
    """
    truth, mean, variance = _arrays(truth=truth, mean=mean, variance=variance)
    distances, deviations = _distances(truth, mean, variance), _deviations(variance)
    errors = np.abs(truth - mean)
    density = np.exp(-(np.minimum(distances, 40) ** 2) / 2) / np.sqrt(2 * np.pi)
    scores = errors * (2 * ndtr(distances) - 1) + deviations * (2 * density - np.pi**-0.5)
    return float(scores.mean())


def score(
    prediction: "Prediction",
    observed: ArrayLike,
    *,
    truth: ArrayLike | None = None,
    probability: float = 0.95,
) -> Scores:
    """All the paper's scores of a prediction, by its own intervals, which need not be Gaussian.

    Args:
        prediction: from `Model.predict`, at n test points.
        observed: the noisy outputs there, (n,) or (n, m).
        truth: the noise-free values there, if they are known.
        probability: of the intervals whose coverage and width are given.

    Returns:
        `Scores`.

    Raises:
        ValueError: the shapes differ, or a value is not finite.
    """

    def judged(values: ArrayLike, noisy: bool) -> tuple[float, float]:
        gaussian = prediction._as_gaussian(values, noisy)  # noqa: SLF001
        return coverage(*gaussian, probability=probability), iae(*gaussian)

    def mean_width(noisy: bool) -> float:
        lower, upper = prediction.interval(probability, noisy=noisy)
        return float(np.mean(upper - lower))

    check_same_rows({"observed": observed, "truth": truth})
    if prediction.mean.ndim == 2:
        observed = by_name(observed, prediction.output_names, "observed")
        truth = by_name(truth, prediction.output_names, "truth")
    cicp, iae_ci = (None, None) if truth is None else judged(truth, False)
    picp, iae_pi = judged(observed, True)
    accuracy = q2(observed if truth is None else truth, prediction.mean)
    return Scores(accuracy, cicp, picp, mean_width(False), mean_width(True), iae_ci, iae_pi)


def _arrays(**arguments: ArrayLike) -> list[np.ndarray]:
    """Of one shape, and in one order if they carry labels."""
    (name, first), *others = zip(arguments, aligned(arguments), strict=True)
    if (table := finite(name, first)).ndim != 2 or table.shape[1] < 2 or not table.size:
        return [vector(name, table), *(vector(name, value, len(table)) for name, value in others)]
    names = next(filter(None, map(column_names, arguments.values())), None)
    tables = [finite(own, by_name(value, names, own)) for own, value in [(name, first), *others]]
    for own, other in zip(arguments, tables, strict=True):
        if other.shape != table.shape:
            raise ValueError(
                f"{own} has shape {other.shape}, but {name} {table.shape}; match them."
            )
    return tables


def _quantile(probability: float) -> float:
    return float(ndtri((1 + probability_of(probability)) / 2))


def _deviations(variance: ArrayLike) -> np.ndarray:
    (variance,) = _arrays(variance=variance)
    if variance.min() < 0:
        row = np.argwhere(variance < 0)[0, 0]
        raise ValueError(f"variance is negative in row {row}; pass variances >= 0.")
    return np.sqrt(variance)


def _distances(truth: ArrayLike, mean: ArrayLike, variance: ArrayLike) -> np.ndarray:
    truth, mean, variance = _arrays(truth=truth, mean=mean, variance=variance)
    errors, deviations = np.abs(truth - mean), _deviations(variance)
    exact = np.where(errors == 0, 0.0, np.inf)
    return np.divide(errors, deviations, out=exact, where=deviations > 0)
