"""Check a fit without a test set: leave-one-out, at the fitted parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxmfgp import metrics
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.preparing import outside_domain, transform_name
from jaxmfgp._data.scalars import probability_of
from jaxmfgp._fitting.fitted_level import FittedLevel, stacked
from jaxmfgp._model.checking.twins import Twins
from jaxmfgp._model.state import MOST_PARTS
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.cokriging import Chain
from jaxmfgp._posterior.predictive import in_chunks


@dataclass(frozen=True, eq=False, kw_only=True)
class LeaveOneOut:
    """Each top-level row as predicted without it; `print` it for the scores.

    Attributes:
        observed: (n,), the outputs.
        mean: (n,), each row's prediction from the data at all other inputs.
        variance: (n,), of an observation: noise included.

    The scores leave out rows that the fit found to be bad. With m outputs, the arrays are (n, m),
    and hold NaN where a row lacks an output.
    """

    observed: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    _good_rows: np.ndarray | None = field(default=None, repr=False)
    # Under a transform: it, and the outputs, means and variances on its scale.
    _latent: tuple[Any, ...] | None = field(default=None, repr=False)

    @property
    def residuals(self) -> np.ndarray:
        """(n,), standardised: standard normal where the model is right."""
        _, z, mean, variance = self._gaussian
        return (z - mean) / np.sqrt(variance)

    def interval(self, probability: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Each row's prediction interval, had it been left out.

        Args:
            probability: that an interval holds the row's output; between 0 and 1.

        Returns:
            The lower and the upper ends, each (n,).
        """
        output, _, mean, variance = self._gaussian
        half = ndtri((1 + probability_of(probability)) / 2) * np.sqrt(variance)
        if output is None:
            return mean - half, mean + half
        return np.asarray(output.inverse(mean - half)), np.asarray(output.inverse(mean + half))

    @property
    def q2(self) -> float:
        """Q2 on the noisy outputs; a `ValueError` if they are constant."""
        return metrics.q2(*self._good(self.observed, self.mean))

    @property
    def iae(self) -> float:
        """The integral absolute error of the prediction intervals."""
        return metrics.iae(*self._good(*self._gaussian[1:]))

    @property
    def coverage(self) -> float:
        """The share of outputs inside their 95% prediction interval."""
        z, mean, variance = self._good(*self._gaussian[1:])
        return metrics.coverage(z, mean, variance)

    @property
    def _gaussian(self) -> tuple[Any, ...]:
        return self._latent or (None, self.observed, self.mean, self.variance)

    def _good(self, *arrays: np.ndarray) -> list[np.ndarray]:
        return [array if self._good_rows is None else array[self._good_rows] for array in arrays]

    def __str__(self) -> str:
        varies = np.ptp(self._good(self.observed)[0], axis=0).any()
        q2 = f"{self.q2:.4f}" if varies else "undefined (constant outputs)"
        return (
            f"Leave-one-out on {len(*self._good(self.mean))} top-level rows: "
            f"{'mean Q2' if self.mean.ndim > 1 else 'Q2'} {q2}, "
            f"{self.coverage:.0%} inside the 95% interval, IAE {self.iae:.3f}"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ByOutput(LeaveOneOut):
    """Each output keeps its own transform and bad rows. The scores are their means."""

    _checks: tuple[LeaveOneOut, ...] = field(repr=False)
    _labels: Sequence[str] = field(repr=False)

    @property
    def residuals(self) -> np.ndarray:
        return stacked_by_row([check.residuals for check in self._checks], ~np.isnan(self.observed))

    def interval(self, probability: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        ends = zip(*(check.interval(probability) for check in self._checks), strict=True)
        lower, upper = (stacked_by_row(end, ~np.isnan(self.observed)) for end in ends)
        return lower, upper

    @property
    def q2(self) -> float:
        varied = [check for check in self._checks if np.ptp(check.observed)]
        return float(np.mean([check.q2 for check in varied or self._checks]))

    @property
    def iae(self) -> float:
        return float(np.mean([check.iae for check in self._checks]))

    @property
    def coverage(self) -> float:
        return float(np.mean([check.coverage for check in self._checks]))

    def __str__(self) -> str:
        if len(self._checks) > MOST_PARTS:
            return super().__str__()
        return "\n".join(map("{}: {}".format, self._labels, self._checks))


def stacked_by_row(by_output: Sequence[np.ndarray], is_present: np.ndarray) -> np.ndarray:
    """Arrays with an entry for each row that their output has, as one of (rows, ..., outputs)."""
    result = np.full((len(is_present), *by_output[0].shape[1:], len(by_output)), np.nan)
    for j, values in enumerate(by_output):
        result[is_present[:, j], ..., j] = values
    return result


def leave_one_out(fitted: FittedLevel, *, keep_cheap_rows: bool) -> LeaveOneOut:
    """Copies of a row leave together, as do any replicates that the level merges, and its twins."""
    top, (mean, variance) = fitted.data, fitted.leave_one_out()
    if not keep_cheap_rows:
        twins = Twins.at(top.x, fitted)
        for rows in twins.groups():
            pairs = zip(twins.lower, twins.left_out(rows), strict=True)
            without = stacked([*(level.changed(data=data) for level, data in pairs), fitted])
            mean[rows], variance[rows] = without.leave_one_out(rows)
    if top.source is None:
        return LeaveOneOut(observed=top.z.copy(), mean=mean, variance=variance)
    return _for_observed_rows(top, fitted.chain, mean, variance)


def _for_observed_rows(
    top: LevelData, chain: Chain, site_mean: np.ndarray, site_variance: np.ndarray
) -> LeaveOneOut:
    """From the modelled rows to the observed ones. An outlier was left out all along."""
    observed, good, output = top.observed, top.good_rows, top.transform
    plain = predictive.untransformed(chain, top.known_noise.mean())
    mean, variance, noise = in_chunks(predictive.moments, plain, observed.x)
    counts = 1 if top.replicates is None else np.asarray(top.replicates.counts)[top.sites]
    variance += noise
    mean[good] = site_mean[top.sites]
    variance[good] = site_variance[top.sites] + noise[good] * (1 - 1 / counts)
    if output is None:
        return LeaveOneOut(
            observed=observed.z.copy(), mean=mean, variance=variance, _good_rows=good
        )
    outputs = np.where(observed.z > 0, np.inf, -np.inf)  # for outliers beyond the domain
    inside = ~outside_domain(transform_name(top), observed.z)
    outputs[inside] = output.forward(output.kept_for(observed.z[inside])[1])
    back_mean, back_variance = predictive.transformed_moments(output, mean, variance)
    return LeaveOneOut(
        observed=observed.z.copy(),
        mean=np.asarray(back_mean),
        variance=np.asarray(back_variance),
        _good_rows=good,
        _latent=(output, outputs, mean, variance),
    )
