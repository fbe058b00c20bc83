"""Predictions, and their quantiles: those of a mixture over the draws, transformed back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxmfgp._covariance import noise
from jaxmfgp._data.checks import chosen_columns, matrix, vector
from jaxmfgp._data.columns import default_names
from jaxmfgp._data.scalars import probability_of
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Array
from jaxmfgp._model.state import State
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.cokriging import Chain
from jaxmfgp._posterior.predictive import Mixture, in_chunks
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, padded

_CHUNK_ROWS = 4096
_KEPT_CHUNKS = 3  # of about 6 MB each, so that further intervals need no second prediction


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    """A level's posterior at n points, in the units of the data, from `Model.predict`.

    Attributes:
        mean: (n,), the best estimate of the function.
        variance: (n,), of the function itself, which is called latent because runs add noise to it.
        noise_variance: of a new observation. It is (n,) where the model lets it vary, as under a
            transform, and otherwise one number: the average, where it was given per row.
        covariance: (n, n), latent; None unless asked for.
        mean_gradient: (n, d), the mean's derivative by each input; None unless asked for.
        variance_gradient: (n, d), the same for the variance.
        output_names: if the data had any.
        extrapolation: (n,), how far each point lies outside the range of the level's own rows, as a
            share of that range, in the input where that is most. It is 0 inside. At 0.5, the
            prediction rests on the levels below and on the priors, and no row has checked it.

    With m outputs, means, variances and intervals are (n, m), `noise_variance` is (m,) or (n, m),
    gradients are (n, m, d), and `covariance` is each output's own, (m, n, n).
    """

    mean: np.ndarray
    variance: np.ndarray
    noise_variance: Any
    covariance: np.ndarray | None = None
    mean_gradient: np.ndarray | None = None
    variance_gradient: np.ndarray | None = None
    output_names: tuple[str, ...] | None = None
    extrapolation: np.ndarray | None = None
    _distribution: "Distribution | None" = field(default=None, repr=False)  # None if it is Gaussian
    _parts: tuple["Prediction", ...] | None = field(default=None, repr=False)  # one per output

    @property
    def sd(self) -> np.ndarray:
        """The latent standard deviation."""
        return np.sqrt(self.variance)

    def interval(
        self, probability: float = 0.95, *, noisy: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """A central interval at each point.

        Args:
            probability: that the interval holds the true value.
            noisy: False gives the confidence interval, for the function. True gives the wider
                prediction interval, for a new observation.

        Returns:
            The lower and the upper ends, each shaped like `mean`.

        Raises:
            ValueError: the probability is not between 0 and 1.
        """
        tail = (1 - probability_of(probability)) / 2
        lower, upper = self.quantile([tail, 1 - tail], noisy=noisy)
        return lower, upper

    def quantile(self, probability: ArrayLike, *, noisy: bool = False) -> np.ndarray:
        """Quantiles at each point.

        Args:
            probability: one number between 0 and 1, or k of them.
            noisy: whether they concern a new observation, rather than the function.

        Returns:
            (n,) for one probability, and (k, n) for k of them.

        Raises:
            ValueError: a probability is not between 0 and 1.
        """
        wanted = np.array([probability_of(p) for p in np.ravel(probability).tolist()])
        if self._parts is not None:
            quantiles = np.stack([part.quantile(wanted, noisy=noisy) for part in self._parts], -1)
        elif self._distribution is None:
            deviation = np.sqrt(self.variance + (self.noise_variance if noisy else 0.0))
            quantiles = self.mean + np.multiply.outer(ndtri(wanted), deviation)
        else:
            quantiles = self._distribution.quantiles(wanted, noisy)
        return quantiles.reshape(*np.shape(probability), *self.mean.shape)

    def output(self, key: int | str) -> "Prediction":
        """The prediction of one of several outputs.

        Args:
            key: the output's name, or its position from 0.

        Returns:
            A `Prediction` without the axis for the outputs.

        Raises:
            ValueError: there is no such output.
        """
        count = self.mean.shape[1] if self.mean.ndim == 2 else 1
        (j,) = chosen_columns("output", [key], self.output_names or default_names(count))
        if self.mean.ndim == 1 or self._parts is not None:
            return self._parts[j] if self._parts else self
        by_row = ("mean", "variance", "mean_gradient", "variance_gradient")
        own = {name: table[:, j] for name in by_row if (table := getattr(self, name)) is not None}
        return Prediction(
            **own,
            noise_variance=self.noise_variance[..., j][()],
            covariance=None if self.covariance is None else self.covariance[j],
            output_names=self.output_names and self.output_names[j : j + 1],
            extrapolation=self.extrapolation,
        )

    def _as_gaussian(self, values: ArrayLike, noisy: bool) -> tuple[Any, Any, Any]:
        """Values, means and variances under which Gaussian intervals cover as its own do."""
        if self._parts is not None:
            pairs = zip(self._parts, matrix("truth", values, len(self._parts)).T, strict=True)
            return tuple(np.stack([part._as_gaussian(column, noisy) for part, column in pairs], -1))
        if self._distribution is None:
            return values, self.mean, self.variance + (self.noise_variance if noisy else 0.0)
        values = vector("truth", values, len(self.mean))
        scores = self._distribution.normal_scores(values, noisy).clip(-40, 40)
        return scores, np.zeros(len(scores)), np.ones(len(scores))


def predicted(
    state: State, x: np.ndarray, level: int, with_covariance: bool, with_gradients: bool
) -> Prediction:
    """A level's prediction at coded points, in chunks so that memory does not grow with them."""
    levels, fitted, name = state.chain(level), state.fitted[level], state.output_name
    mean, variance, noises = in_chunks(predictive.moments, levels, x)
    slopes = in_chunks(_gradients, levels, x) if with_gradients else None
    distribution = Distribution(partial(mixture_at, state, level), x, levels[-1].output)
    varies = noise.probability_of_varying(fitted.draws) > 0 or fitted.data.transform is not None
    return Prediction(
        mean=mean,
        variance=variance,
        noise_variance=noises if varies else _constant_noise(fitted),
        covariance=covariance_at(levels, x, variance) if with_covariance else None,
        mean_gradient=slopes[0] if slopes else None,
        variance_gradient=slopes[1] if slopes else None,
        output_names=None if name is None else (name,),
        extrapolation=fitted.data.extrapolation(x),
        _distribution=distribution if fitted.description.has_mixture_intervals else None,
    )


def mixture_at(state: State, level: int, x: np.ndarray) -> Mixture:
    return Mixture(*in_chunks(predictive.mixture, state.chain(level), x))


def _constant_noise(level: FittedLevel) -> float:
    estimated = level.draws["noise_variance"] * (1 - level.draws.get("roughness", 0.0))
    return float(np.mean(estimated) + level.data.known_noise.mean())


def chance_within(prediction: Prediction, lower: float, upper: float) -> np.ndarray:
    """The probability that the latent function of a one-output prediction is within these ends."""
    shares = []
    for end in (lower, upper):
        values = np.full(len(prediction.mean), np.clip(end, -1e150, 1e150))
        values, mean, variance = prediction._as_gaussian(values, noisy=False)
        shares.append(ndtr((values - mean) / np.sqrt(variance + 1e-300)))
    return shares[1] - shares[0]


def _gradients(levels: Chain, x: Array) -> tuple[Array, Array]:
    # Rows are independent, so the gradient of a sum holds each row's own.
    return jax.jacrev(lambda x: tuple(part.sum() for part in predictive.moments(levels, x)[:2]))(x)


def covariance_at(levels: Chain, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
    n = len(x)
    if not n:
        return np.zeros((0, 0))
    full = programs.run(_covariance, levels, padded(x, bucket(n), repeat=True))
    result = np.asarray(full)[:n, :n].copy()
    np.fill_diagonal(result, variance)
    return result


def _covariance(levels: Chain, x: Array) -> Array:
    top = len(levels) - 1, x
    result = predictive.covariance(levels, top, top)
    return (result + result.T) / 2


@dataclass(frozen=True, eq=False)
class Distribution:
    """The mixture over a level's draws, transformed back to the user's units.

    Each draw's moments are computed on demand, since they are far larger than a prediction.
    """

    mixture_at: Callable[[np.ndarray], Mixture]
    x: np.ndarray
    output: OutputTransform | None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has all the moments instead of `mixture_at`, which holds the training data."""
        return jax.device_get({"x": self.x, "output": self.output, "_kept": [*self._mixtures()]})

    def quantiles(self, probabilities: np.ndarray, noisy: bool) -> np.ndarray:
        """(probabilities, rows)."""
        chunks = []
        for mixture in self._mixtures():
            means, deviations = _components(mixture, noisy)
            latent = np.array([_quantile(means, deviations, p) for p in probabilities])
            chunks.append(self._to_users_units(mixture, noisy)(latent))
        return np.hstack(chunks)

    def normal_scores(self, values: np.ndarray, noisy: bool) -> np.ndarray:
        """The standard normal's quantile at each value's own cumulative probability."""
        chunks = []
        for start, mixture in zip(self._starts, self._mixtures(), strict=True):
            means, deviations = _components(mixture, noisy)
            latent = observed = values[start : start + _CHUNK_ROWS]
            if self.output is not None:
                to_users_units = self._to_users_units(mixture, noisy)
                lower, upper = (means - 9 * deviations).min(1), (means + 9 * deviations).max(1)
                for _ in range(50):
                    latent = (lower + upper) / 2
                    is_short = to_users_units(latent) < observed
                    lower, upper = np.where(is_short, [latent, upper], [lower, latent])
            chunks.append(_normal_scores(latent, means, deviations))
        return np.concatenate(chunks)

    @property
    def _starts(self) -> range:
        return range(0, max(len(self.x), 1), _CHUNK_ROWS)

    @cached_property
    def _kept(self) -> list[Mixture]:
        return [*map(self._chunk, self._starts[:_KEPT_CHUNKS])]

    def _chunk(self, start: int) -> Mixture:
        return self.mixture_at(self.x[start : start + _CHUNK_ROWS])

    def _mixtures(self) -> Iterator[Mixture]:
        yield from self._kept
        yield from map(self._chunk, self._starts[len(self._kept) :])

    def _to_users_units(self, mixture: Mixture, noisy: bool) -> Callable[[np.ndarray], Any]:
        """The increasing map from a quantile of the latent mixture to that in the user's units."""
        if self.output is None:
            return np.asarray
        if not noisy:
            return partial(self.output.expected, noise_variance=mixture.noise_variances.mean(1))
        if not mixture.added_noise.any():
            return self.output.inverse
        return partial(_with_added_noise, self.output, mixture, _medians(self.output, mixture))


def _medians(output: OutputTransform, mixture: Mixture) -> Any:
    return output.inverse(_quantile(*_components(mixture, True), 0.5))


def _with_added_noise(
    output: OutputTransform, mixture: Mixture, medians: np.ndarray, latent: np.ndarray
) -> np.ndarray:
    """The quantiles of the function and of the noise combine as those of two Gaussians would.

    That is exact where either one dominates, or where the transform is nearly linear.
    """
    scores = _normal_scores(latent, *_components(mixture, True)).clip(-9, 9)
    of_noise = scores * np.sqrt(np.asarray(mixture.added_noise))
    return medians + np.sign(scores) * np.hypot(output.inverse(latent) - medians, of_noise)


def _normal_scores(latent: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    return ndtri(ndtr((latent[..., None] - means) / deviations).mean(-1))


def _components(mixture: Mixture, noisy: bool) -> tuple[np.ndarray, np.ndarray]:
    variances = mixture.variances + noisy * mixture.noise_variances
    return np.asarray(mixture.means), np.sqrt(variances + 1e-300)


def _quantile(means: np.ndarray, deviations: np.ndarray, probability: float) -> np.ndarray:
    """Newton's method on the normal score, which is nearly linear, kept inside a bracket."""
    if probability > 0.5:  # the lower tail has the digits
        return -_quantile(-means, deviations, 1 - probability)
    target = ndtri(probability)
    by_draw = means + target * deviations
    lower, upper, guess = by_draw.min(1), by_draw.max(1), by_draw.mean(1)
    live = np.flatnonzero(lower < upper)
    for _ in range(100):
        scores = (guess[live, None] - means[live]) / deviations[live]
        with np.errstate(all="ignore"):  # between far components; the bracket then takes over
            reached = ndtri(ndtr(scores).mean(1))
            slope = (np.exp((reached[:, None] ** 2 - scores**2) / 2) / deviations[live]).mean(1)
            newton = guess[live] + (target - reached) / slope
        lower[live] = np.where(reached < target, guess[live], lower[live])
        upper[live] = np.where(reached < target, upper[live], guess[live])
        is_inside = (lower[live] <= newton) & (newton <= upper[live])
        guess[live] = np.where(is_inside, newton, (lower[live] + upper[live]) / 2)
        live = live[~is_inside | (np.abs(reached - target) > 1e-5)]
        if not len(live):
            break
    return guess
