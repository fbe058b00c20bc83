"""Test problems: the paper's two, and a record for your own.

`sine` has one input, from 0 to 2, and `park` has four, each from 0 to 1. Both have two noisy
levels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmfgp import designs
from jaxmfgp._data.checks import box, matrix, vector
from jaxmfgp._data.scalars import choice, integer

__all__ = ["Problem", "TestSet", "park", "sine"]


class TestSet(NamedTuple):
    """Inputs (n, d), and the top level there without noise and with it.

    Attributes:
        x: the inputs, (n, d).
        truth: (n,), without noise.
        observed: (n,), with noise.
    """

    x: np.ndarray
    truth: np.ndarray
    observed: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Functions of increasing fidelity, observed with Gaussian noise in a box.

    Attributes:
        name: a label for tables and figures.
        functions: one per level, cheapest first, each from (n, d) to (n,).
        noise_sds: each level's noise standard deviation.
        bounds: one (lower, upper) pair per input.
        design: "lhs", with uniform test points, or "maximin_lhs" for training and test points.
    """

    name: str
    functions: Sequence[Callable[[np.ndarray], np.ndarray]]
    noise_sds: Sequence[float]
    bounds: Sequence[tuple[float, float]]
    design: str = "lhs"

    def __post_init__(self) -> None:
        box(self.bounds)
        choice("design", self.design, ("lhs", "maximin_lhs"))
        if vector("noise_sds", self.noise_sds, len(self.functions)).min() < 0:
            raise ValueError("noise_sds has a negative entry; pass standard deviations >= 0.")

    def observe(
        self, x: np.ndarray, *, level: int = -1, seed: int | np.random.Generator = 0
    ) -> np.ndarray:
        """One level's noisy outputs at `x`.

        Args:
            x: inputs (n, d).
            level: from 0, the cheapest; -1 is the top.
            seed: fixes the noise. Pass one generator to get fresh noise in each call.

        Returns:
            (n,).
        """
        values = self._evaluate(x, level)
        return values + self.noise_sds[level] * np.random.default_rng(seed).normal(size=len(values))

    def sample(
        self, sizes: Sequence[int], *, seed: int | np.random.Generator = 0
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Independent designs of the given sizes with their noisy outputs, ready for `fit`.

        Args:
            sizes: the number of rows at each level, cheapest first.
            seed: fixes the designs and the noise.

        Returns:
            For each level, its inputs (n, d) and its outputs (n,).
        """
        vector("sizes", sizes, len(self.functions))
        rng = np.random.default_rng(seed)
        inputs = [getattr(designs, self.design)(n, self.bounds, seed=rng) for n in sizes]
        return [(x, self.observe(x, level=level, seed=rng)) for level, x in enumerate(inputs)]

    def test_set(self, n: int = 10_000, *, seed: int | np.random.Generator = 0) -> TestSet:
        """Test points, independent of the designs that `sample` gives for the same seed.

        Args:
            n: how many points.
            seed: fixes the points and the noise.

        Returns:
            A `TestSet`.
        """
        rng = np.random.default_rng(seed).spawn(len(self.functions) + 1)[-1]
        if self.design == "lhs":
            x = rng.uniform(*box(self.bounds), (integer("n", n), len(self.bounds)))
        else:
            x = designs.maximin_lhs(n, self.bounds, seed=rng)
        return TestSet(x, self._evaluate(x, -1), self.observe(x, seed=rng))

    def _evaluate(self, x: np.ndarray, level: int) -> np.ndarray:
        x = matrix("x", x, len(self.bounds))
        return vector(f"The output of function {level}", self.functions[level](x), len(x))


def _sine_low(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x[:, 0])


def _sine_high(x: np.ndarray) -> np.ndarray:
    return (x[:, 0] / 4 - np.sqrt(2)) * np.sin(2 * np.pi * x[:, 0] + np.pi)


def _park_high(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x.T
    # The usual form divides by the first input; this equal one is defined at 0 too.
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def _park_low(x: np.ndarray) -> np.ndarray:
    a, b, c, _ = x.T
    return (1 + np.sin(a) / 10) * _park_high(x) - 2 * a + b**2 + c**2 + 0.5


sine = Problem(
    name="sine", functions=(_sine_low, _sine_high), noise_sds=(0.3, 0.1), bounds=((0.0, 2.0),)
)
park = Problem(
    name="park",
    functions=(_park_low, _park_high),
    noise_sds=(2.5, 0.5),
    bounds=((0.0, 1.0),) * 4,
    design="maximin_lhs",
)
