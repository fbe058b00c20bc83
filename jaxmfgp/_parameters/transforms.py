"""Maps from standardised coordinates, which are searched and sampled, to the user's units.

Each is a pytree whose leaves are its units, so new data compiles nothing.
"""

from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxmfgp._math.types import Array, Values


class Log(NamedTuple):
    """A unit of 0 switches the parameter off."""

    unit: np.ndarray

    @property
    def size(self) -> int:
        return self.unit.size

    def decode(self, coordinates: Array) -> Array:
        return self.unit * jnp.exp(coordinates).reshape(self.unit.shape)

    def encode(self, value: np.ndarray) -> np.ndarray:
        is_off = self.unit == 0
        return np.log(np.maximum((value + is_off) / (self.unit + is_off), 1e-300))


class Linear(NamedTuple):
    unit: np.ndarray

    @property
    def size(self) -> int:
        return self.unit.size

    def decode(self, coordinates: Array) -> Array:
        return self.unit * coordinates.reshape(self.unit.shape)

    def encode(self, value: np.ndarray) -> np.ndarray:
        return value / self.unit


class Whitened(NamedTuple):
    """A basis's coefficients, from those of its orthogonalised columns."""

    matrix: np.ndarray
    inverse: np.ndarray

    @property
    def size(self) -> int:
        return len(self.matrix)

    def decode(self, coordinates: Array) -> Array:
        return self.matrix @ coordinates

    def encode(self, value: np.ndarray) -> np.ndarray:
        return self.inverse @ value


class Fixed(NamedTuple):
    """No coordinate: the value is known, or the objective solves for it in closed form."""

    value: np.ndarray

    @property
    def size(self) -> int:
        return 0

    def decode(self, coordinates: Array) -> Array:
        return self.value

    def encode(self, value: np.ndarray) -> np.ndarray:
        return np.zeros(0)


Transform: TypeAlias = Log | Linear | Whitened | Fixed
# One level's, by name. JAX would sort a plain dict, and the order is that of the coordinates.
Transforms: TypeAlias = OrderedDict[str, Transform]


def decode(vector: Array, levels: Sequence[Transforms]) -> list[Values]:
    """Each level's parameters, from one vector of all their coordinates."""
    ends = np.cumsum([transform.size for level in levels for transform in level.values()])
    parts = iter(jnp.split(vector, ends[:-1]))
    return [
        {name: transform.decode(next(parts)) for name, transform in level.items()}
        for level in levels
    ]
