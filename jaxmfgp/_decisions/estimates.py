"""What `sensitivity` and `propagate` share: statistics of function samples, and their intervals.

Function samples are costly, so they are evaluated on a small design, and the posterior mean on a
large one too. A statistic of the samples is then corrected by the mean's own error on the small
design, and what error the large one leaves is added to their spread.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmfgp._data.columns import decoded
from jaxmfgp._model.parts import Parts

SAMPLES = 512
BATCHES = 8  # independent parts of the large design, whose differences show its error


class Surrogate:
    """One output's top level, as functions of coded points."""

    def __init__(self, output: Parts, rng: np.random.Generator) -> None:
        self.output = output
        self._functions = output.sample_functions(SAMPLES, -1, int(rng.integers(2**62)))

    def samples(self, x: np.ndarray) -> np.ndarray:
        return self._functions(decoded(x, self.output.names))


def integration_errors(by_batch: Sequence[Any], rng: np.random.Generator) -> np.ndarray:
    """For each sample, a likely error of the whole design, given each batch's statistics."""
    deviation = np.std(by_batch, axis=0, ddof=1) / np.sqrt(len(by_batch))
    return np.multiply.outer(rng.standard_t(len(by_batch) - 1, SAMPLES), deviation)


def interval(samples: np.ndarray, probability: float) -> tuple[Any, Any]:
    lower, upper = np.quantile(samples, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
    return lower, upper


def thinned(
    importance: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` rows, taken by their importance, and their weights in a mean over all rows."""
    chances = importance / importance.sum()
    for _ in range(20):  # none can be taken twice, so what is over 1 goes to the others
        chances = np.minimum(chances * count / chances.sum(), 1.0)
    taken = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + rng.random()), prepend=0))
    return taken, 1 / (chances[taken] * len(chances))
