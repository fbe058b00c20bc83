"""Which inputs matter: Sobol indices, with the surrogate's own uncertainty."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from jaxmfgp._data import scalars
from jaxmfgp._decisions import distributions
from jaxmfgp._decisions.distributions import BATCHES, Extent, Surrogate
from jaxmfgp._errors import FitWarning
from jaxmfgp._model.model import Model, parts_of
from jaxmfgp._model.parts import Parts


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensitivity:
    """Sobol indices: shares of the output's variance. `print` it for a table.

    Attributes:
        first: (d,), what each input causes alone.
        total: (d,), what it causes alone and with others. An input near 0 can be fixed.
        first_interval: lower and upper ends, each (d,).
        total_interval: the same for `total`.
        interval_probability: what each interval holds, such as 0.95.
        input_names: in the indices' order.
    """

    first: np.ndarray
    total: np.ndarray
    first_interval: tuple[np.ndarray, np.ndarray]
    total_interval: tuple[np.ndarray, np.ndarray]
    interval_probability: float
    input_names: tuple[str, ...]

    def __str__(self) -> str:
        width = max(map(len, self.input_names))
        heading = f"{100 * self.interval_probability:g}% interval"
        lines = [
            "Sobol indices: the share of the variance that each input causes",
            f"{'':{width}}   alone   {heading:14}   total   {heading}",
        ]
        columns = np.array([(self.first, *self.first_interval), (self.total, *self.total_interval)])
        for i in np.argsort(-self.total, kind="stable"):
            cells = ("{:.3f}   {:.3f} to {:.3f}".format(*figures) for figures in columns[..., i])
            lines.append("   ".join([f"{self.input_names[i]:{width}}", *cells]))
        return "\n".join(lines)


def sensitivity(
    model: Model,
    inputs: Any = None,
    seed: int = 0,
    *,
    output: int | str | None = None,
    probability: float = 0.95,
    n: int = 2**13,
) -> Sensitivity:
    """Which inputs matter: the share of the top level's variance that each one causes.

    These are Sobol indices, with intervals that count the surrogate's own uncertainty.

    Args:
        model: the fit.
        inputs: for each input, in order or in a dict by name: a SciPy distribution, a (lower,
            upper) pair, or a number to hold it at. A categorical one has a list of labels, or a
            dict of their weights. By default each is uniform over the data's range.
        seed: fixes the result.
        output: which of several. Without it the indices are averaged: equally over separate
            outputs, and by variance over a field. Outputs that never vary are left out.
        probability: what each interval holds.
        n: the rows of Saltelli's design, at least; it takes n (d + 2) predictions.

    Returns:
        A `Sensitivity`. A `FitWarning` says when much of the distribution lies outside the data.

    Raises:
        ValueError: an entry of `inputs` cannot be read, or `inputs` is a table of samples.

    >>> import jaxmfgp as mf
    >>> model = mf.fit(mf.problems.park.sample((150, 20)))
    >>> indices = mf.sensitivity(model, [(0, 1)] * 4)
    >>> indices.input_names[indices.total.argmax()]
    'x3'
    """
    rng = np.random.default_rng(scalars.integer("seed", seed, 0))
    probability, n = scalars.probability_of(probability), scalars.integer("n", n, 256, most=2**24)
    extent = Extent.of(model)
    law = distributions.checked(inputs, extent)
    if not isinstance(law, distributions.Independent):
        raise ValueError(
            "Sobol indices need independent inputs, not a table of samples; pass a distribution "
            "or a (lower, upper) pair for each input."
        )
    size = distributions.power_of_two(n / BATCHES)
    designs = [_pick_and_freeze(law.sample(size, rng, copies=2)) for _ in range(BATCHES)]
    extent.warn_if_outside(designs[0][0])
    whole = parts_of(model if output is None else model.output(output))
    is_one = whole.count == 1  # which may still combine the components of a field
    parts = [whole] if is_one else [*map(Parts.of, whole.states)]
    shares = np.ones(1) if is_one else whole.shares
    # An output that never varies has no variance to share out, and must not dilute the average.
    varies = np.array([*map(_varies, parts)])
    if not varies.any():
        warnings.warn("The output never varies in the data, so no input matters.", FitWarning, 2)
        varies[:] = True
    parts, shares = [*compress(parts, varies)], shares[varies] / shares[varies].sum()
    by_part = [_sampled_indices(Surrogate(part, rng), designs, rng) for part in parts]
    samples = np.tensordot(shares, by_part, 1).clip(0, 1)
    first, total = np.median(samples, 0)
    lower, upper = distributions.central_interval(samples, probability)
    return Sensitivity(
        first=first,
        total=total,
        first_interval=(lower[0], upper[0]),
        total_interval=(lower[1], upper[1]),
        interval_probability=probability,
        input_names=extent.inputs.names,
    )


def _varies(output: Parts) -> bool:
    """Whether its top level's outputs differ by more than rounding."""
    z = output.table(-1)
    return bool(np.ptp(z) > 1e-14 * np.abs(z).max())


def _pick_and_freeze(pairs: np.ndarray) -> np.ndarray:
    """(d + 2, n, d): A, B, and then A with each column in turn from B."""
    a, b = np.split(pairs, 2, axis=1)
    return np.array([a, b, *np.where(np.eye(a.shape[1], dtype=bool)[:, None], b, a)])


def _sampled_indices(
    surrogate: Surrogate, designs: list[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """(samples, 2, d)."""
    means = [_evaluated(surrogate.output.mean, design) for design in designs]
    small = _indices(_evaluated(surrogate.samples, designs[0]))
    correction = _indices(np.concatenate(means, -1)) - _indices(means[0])
    errors = distributions.integration_errors([_indices(own)[0] for own in means], rng)
    return small + correction + errors


def _evaluated(function: Callable[[np.ndarray], np.ndarray], design: np.ndarray) -> np.ndarray:
    """(d + 2, functions, n)."""
    return np.array([np.atleast_2d(function(rows)) for rows in design])


def _indices(values: np.ndarray) -> np.ndarray:
    """(functions, 2, d): first-order and total indices, as in Saltelli and others (2010), table 2.

    SciPy's `sobol_indices` has the same estimators, but fails for one input.
    """
    values = values - values[0, :, :1]  # so that a constant has no variance at all
    values = values - values[:2].mean((0, 2))[None, :, None]
    a, b, mixed = values[0], values[1], values[2:]
    variance = values[:2].var((0, 2))
    parts = np.array([(b * (mixed - a)).mean(-1), ((mixed - a) ** 2).mean(-1) / 2])
    return (parts / np.where(variance > 0, variance, np.inf)).transpose(2, 0, 1)
