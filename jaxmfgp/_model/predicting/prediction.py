"""Predictions, computed in chunks so that memory does not grow with the rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jaxmfgp._data.checks import chosen_columns, matrix, vector
from jaxmfgp._data.columns import default_names
from jaxmfgp._data.scalars import probability_of
from jaxmfgp._math.types import Array
from jaxmfgp._model.predicting.distribution import Distribution
from jaxmfgp._model.state import State
from jaxmfgp._posterior import chain, predictive
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._posterior.chunks import chunk_rows, in_chunks
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.machine import check_memory
from jaxmfgp._runtime.padding import bucket, padded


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
    _distribution: Distribution | None = field(default=None, repr=False)  # None if it is Gaussian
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
        return Prediction(
            **{
                name: column[:, j] for name in by_row if (column := getattr(self, name)) is not None
            },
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


def at(
    x: np.ndarray,
    state: State,
    levels: Chain,
    mixture_at: Callable[[np.ndarray], predictive.Mixture],
    with_covariance: bool,
    with_gradients: bool,
) -> Prediction:
    """The prediction of the top one of `levels`. It calls `mixture_at` later, for any quantiles."""
    if with_covariance:
        check_memory("The covariance", len(x), 6, "ask for fewer points")
    index, name = len(levels) - 1, state.names.output
    mean, variance, noise = in_chunks(predictive.moments, levels, x)
    slopes = in_chunks(gradients, levels, x) if with_gradients else None
    distribution = Distribution(mixture_at, x, levels[-1].output)
    return Prediction(
        mean=mean,
        variance=variance,
        noise_variance=noise if state.noise_varies(index) else state.noise_variance(index),
        covariance=covariance(levels, x, variance) if with_covariance else None,
        mean_gradient=slopes[0] if slopes else None,
        variance_gradient=slopes[1] if slopes else None,
        output_names=None if name is None else (name,),
        extrapolation=state.levels[index].extrapolation(x),
        _distribution=distribution if state.has_mixture_intervals(index) else None,
    )


def mean(levels: Chain, x: Array) -> tuple[Array]:
    return (predictive.moments(levels, x).mean,)


def latent_mean(levels: Chain, x: Array) -> tuple[Array]:
    return (chain.predict(levels, x).mean,)


def gradients(levels: Chain, x: Array) -> tuple[Array, Array]:
    # Rows are independent, so the gradient of a sum holds each row's own.
    return jax.jacrev(lambda x: tuple(part.sum() for part in predictive.moments(levels, x)[:2]))(x)


def prepare(levels: Chain) -> None:
    """Compile the commonest prediction before it is needed."""
    chunk = np.zeros((chunk_rows(levels), levels[0].support.shape[1]))
    programs.prepare(predictive.moments, levels, chunk)


def covariance(levels: Chain, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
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
