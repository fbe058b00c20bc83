"""Correlation functions `kernel(a, b, length_scales)`: (n, d), (m, d) and (d,) give (n, m).

They are pure and jit-compiled. Any JAX function with that signature can serve as a level's kernel;
`distance` and `squared_distance` help to write one.

Below, r is the `distance` between two points, in length scales. Each function raises a
`ValueError` if a shape is wrong or float64 is off.
"""

from jaxmfgp._math.kernels import (
    distance,
    gaussian,
    matern12,
    matern12_product,
    matern32,
    matern32_product,
    matern52,
    matern52_product,
    squared_distance,
)

__all__ = [
    "distance",
    "gaussian",
    "matern12",
    "matern12_product",
    "matern32",
    "matern32_product",
    "matern52",
    "matern52_product",
    "squared_distance",
]
