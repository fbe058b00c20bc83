"""Correlation functions `kernel(a, b, length_scales)`: (n, d), (m, d) and (d,) give (n, m).

They are pure and jit-compiled. Any JAX function with that signature can serve as a level's kernel;
`distance` and `squared_distance` help to write one.
"""

from jaxmfgp._core.kernels import (
    distance,
    gaussian,
    matern12,
    matern32,
    matern52,
    squared_distance,
)

__all__ = ["distance", "gaussian", "matern12", "matern32", "matern52", "squared_distance"]
