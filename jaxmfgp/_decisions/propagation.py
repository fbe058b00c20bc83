"""What uncertain inputs do to the output: its moments, quantiles and chance of failure."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jaxmfgp._data import scalars
from jaxmfgp._decisions import distributions
from jaxmfgp._decisions.distributions import BATCHES, Extent, Surrogate, central_interval
from jaxmfgp._errors import FitWarning
from jaxmfgp._model.model import Model, parts_of
from jaxmfgp._model.prediction import Prediction

_SMALL_ROWS = 4096  # at which the function samples are evaluated
_FEWEST_ROWS, _MOST_ROWS = 2**14, 2**18
_FEW_HITS, _ENOUGH_HITS = 30, 200
_CURVE = ndtr(np.linspace(-3, 3, 61))  # the probabilities of the plotted quantiles


@dataclass(frozen=True, eq=False, kw_only=True)
class Propagation:
    """The distribution of the noise-free output. `print` it for a table.

    Each figure has an interval, (lower, upper), for what the surrogate and the sample leave open.

    Attributes:
        mean: of the output, with `mean_interval`.
        sd: its standard deviation, with `sd_interval`.
        quantiles: (k,), at the `quantile_probabilities`, with `quantiles_interval`.
        tail_probability: of lying on that `side` of the `threshold`, with
            `tail_probability_interval`; None without a threshold.
        interval_probability: what each interval holds, such as 0.95.
        output_name: the output's name.
    """

    mean: float
    mean_interval: tuple[float, float]
    sd: float
    sd_interval: tuple[float, float]
    quantiles: np.ndarray
    quantiles_interval: tuple[np.ndarray, np.ndarray]
    quantile_probabilities: np.ndarray
    tail_probability: float | None
    tail_probability_interval: tuple[float, float] | None
    threshold: float | None
    side: str
    interval_probability: float
    output_name: str
    _curve: np.ndarray = field(repr=False)  # rows: probabilities, quantiles, lower, upper

    def __str__(self) -> str:
        rows = table_of(self)
        width = max(len(label) for label, *_ in rows)
        lines = [
            f"The distribution of {self.output_name}",
            f"{'':{width}}  {'estimate':>11}   {100 * self.interval_probability:g}% interval",
        ]
        for label, value, lower, upper in rows:
            form = f"{{:.{_digits(value, lower, upper)}g}}".format
            lines.append(f"{label:{width}}  {form(value):>11}   {form(lower)} to {form(upper)}")
        return "\n".join(lines)


def _digits(value: float, lower: float, upper: float) -> int:
    """How many digits to print: enough to tell an interval's ends apart, and to avoid 1e+03."""
    telling = np.log10(abs(value) / (upper - lower or np.inf) + 1) + 3
    whole = len(f"{max(abs(lower), abs(upper)):.0f}")
    return max(int(min(telling, 12)), whole if whole <= 6 else 0)


def table_of(result: Propagation) -> list[tuple[Any, ...]]:
    """Each figure's label, value, and lower and upper end."""
    labels = [f"{100 * p:g}% quantile" for p in result.quantile_probabilities]
    rows: list[tuple[Any, ...]] = [
        ("mean", result.mean, *result.mean_interval),
        ("standard deviation", result.sd, *result.sd_interval),
        *zip(labels, result.quantiles, *result.quantiles_interval, strict=True),
    ]
    if result.tail_probability_interval is not None:
        label = f"probability {result.side} {result.threshold:.12g}"
        rows.append((label, result.tail_probability, *result.tail_probability_interval))
    return rows


def curve_of(result: Propagation) -> np.ndarray:
    return result._curve  # noqa: SLF001


def propagate(
    model: Model,
    inputs: Any = None,
    seed: int = 0,
    *,
    threshold: float | None = None,
    side: str = "above",
    quantiles: ArrayLike = (0.05, 0.5, 0.95),
    output: int | str | None = None,
    probability: float = 0.95,
    n: int | None = None,
) -> Propagation:
    """The top level's distribution under uncertain inputs, with the surrogate's own uncertainty.

    Args:
        model: the fit.
        inputs: as for `sensitivity`, or a table of samples, which may depend on each other.
        seed: fixes the result.
        threshold: a value of the output; the result then has the probability of passing it.
        side: of the threshold, "above" or "below".
        quantiles: the probabilities of the quantiles to give.
        output: which of several.
        probability: what each interval holds.
        n: how many points to draw, at least; by default from 16,384 to 262,144, as the smallest
            probability needs. A table is used whole.

    Returns:
        A `Propagation`. A `FitWarning` says when much of the distribution lies outside the data, or
        when a probability is too small for the sample.

    Raises:
        ValueError: an entry of `inputs` cannot be read, or one of several outputs must be named.

    >>> import scipy.stats, jaxmfgp as mf
    >>> model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
    >>> result = mf.propagate(model, [scipy.stats.norm(1, 0.2)], threshold=0)
    >>> round(result.tail_probability, 1)
    0.5
    """
    rng = np.random.default_rng(scalars.integer("seed", seed, 0))
    probability = scalars.probability_of(probability)
    n = None if n is None else scalars.integer("n", n, 256, most=2**24)
    shares = np.ravel(quantiles).tolist()
    wanted = np.array([scalars.probability_of(share, "quantiles") for share in shares])
    threshold = None if threshold is None else scalars.number("threshold", threshold)
    scalars.choice("side", side, ["above", "below"])
    extent = Extent.of(model)
    law = distributions.checked(inputs, extent)
    pilot = law.batches(_FEWEST_ROWS, 1, rng)[0][:_FEWEST_ROWS]
    extent.warn_if_outside(pilot)
    position = extent.variables.one_output(output, "propagate")
    surrogate = Surrogate(parts_of(model).output(position), rng)
    batches = law.batches(n or _rows_needed(surrogate, pilot, threshold, wanted), BATCHES, rng)
    x = np.vstack(batches)
    p, starts = surrogate.output.predict(x), np.cumsum([*map(len, batches)])

    samples = _sampled_statistics(surrogate, x, p.mean, starts[:-1], np.r_[wanted, _CURVE], rng)
    figures = np.array([np.median(samples, 0), *central_interval(samples, probability)])
    mean, sd, chosen, curve = np.split(figures, [1, 2, 2 + len(wanted)], axis=1)
    for share in wanted.tolist():
        _warn_if_rare(f"The {100 * share:g}% quantile is too far out", share, len(x))
    tail, ends = None, None
    if threshold is not None:
        sign = 1.0 if side == "above" else -1.0
        passing = _sampled_shares(surrogate, x, p, starts[:-1], threshold, sign, rng)
        tail, ends = _tail_probability(passing, probability, len(x))
        _warn_if_rare("The probability is too near 0 or 1", tail, len(x))
    return Propagation(
        mean=mean[0].item(),
        mean_interval=(mean[1].item(), mean[2].item()),
        sd=sd[0].item(),
        sd_interval=(max(sd[1].item(), 0.0), sd[2].item()),
        quantiles=chosen[0],
        quantiles_interval=(chosen[1], chosen[2]),
        quantile_probabilities=wanted,
        tail_probability=tail,
        tail_probability_interval=ends,
        threshold=threshold,
        side=side,
        interval_probability=probability,
        output_name=surrogate.output.labels[0],
        _curve=np.vstack([_CURVE, curve]),
    )


def _rows_needed(
    surrogate: Surrogate, pilot: np.ndarray, threshold: float | None, shares: np.ndarray
) -> int:
    if threshold is not None:
        shares = np.append(shares, np.mean(surrogate.output.mean(pilot) > threshold))
    rarest = np.minimum(shares, 1 - shares).min(initial=1.0)
    return int(np.clip(_ENOUGH_HITS / (rarest + 1e-12), _FEWEST_ROWS, _MOST_ROWS))


def _sampled_statistics(
    surrogate: Surrogate,
    x: np.ndarray,
    means: np.ndarray,
    splits: np.ndarray,
    probabilities: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each function sample: the mean, the standard deviation, and then the quantiles."""

    def statistics(values: np.ndarray) -> np.ndarray:
        ordered = np.quantile(values, probabilities, axis=-1)
        return np.array([values.mean(-1), values.std(-1), *ordered]).T

    small = statistics(surrogate.samples(x[:_SMALL_ROWS]))
    correction = statistics(means) - statistics(means[:_SMALL_ROWS])
    errors = distributions.integration_errors([*map(statistics, np.split(means, splits))], rng)
    return small + correction + errors


def _sampled_shares(
    surrogate: Surrogate,
    x: np.ndarray,
    p: Prediction,
    splits: np.ndarray,
    threshold: float,
    sign: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each function sample, the share of `x` at which it passes the threshold.

    The samples are evaluated mostly where the side is in doubt, and weighted to match.
    """
    scores = sign * (p.mean - threshold) / (p.sd + 1e-300).clip(1e-100)
    chances = ndtr(scores)
    doubts = (1 + np.abs(scores).clip(0, 1e9) ** 2 / 3) ** -3.0  # a mixture's tails are heavy
    taken, weights = distributions.thinned(doubts, _SMALL_ROWS, rng)
    passes = sign * (surrogate.samples(x[taken]) - threshold) > 0
    shares = chances.mean() + (passes - chances[taken]) @ weights
    by_batch = [own.mean() for own in np.split(chances, splits)]
    return (shares + distributions.integration_errors(by_batch, rng)).clip(0, 1)


def _tail_probability(
    shares: np.ndarray, probability: float, n: int
) -> tuple[float, tuple[float, float]]:
    """The probability and its interval. Even if none of n points passes, a few in n may."""
    lower, upper = central_interval(shares, probability)
    unseen = -np.log((1 - probability) / 2) / n
    median = np.round(np.median(shares) * n) / n
    interval = float(min(lower, 1 - unseen)), float(max(upper, unseen))
    return float(np.clip(median, lower, upper)), interval


def _warn_if_rare(what: str, share: float, n: int) -> None:
    if (hits := n * min(share, 1 - share)) < _FEW_HITS and min(share, 1 - share) < 0.04:
        warnings.warn(
            f"{what} for the sample: only about {hits:.0f} of its {n} points decide it. Raise n, "
            "or pass more samples.",
            FitWarning,
            stacklevel=3,
        )
