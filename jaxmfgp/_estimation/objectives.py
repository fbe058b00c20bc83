"""What is maximised or sampled, as functions of (coordinates, data).

Each is a frozen record and holds no data, so equal objectives share one compiled program. Values
are those of the standardised outputs, which keeps tolerances independent of the user's units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxmfgp._core import densities
from jaxmfgp._core.types import Array, Kernel, Params, Rows
from jaxmfgp._estimation.space import Units, decode

Data = tuple[Sequence[Units], Sequence[Rows]]


@dataclass(frozen=True)
class Objective:
    """Gives the negated standardised value, its gradient, the value and the full parameters."""

    kernels: tuple[Kernel, ...]
    paper: bool

    def log_likelihood(self, params: list[Params], rows: Sequence[Rows]) -> tuple[Array, Any]:
        raise NotImplementedError

    def __call__(self, vector: Array, data: Data) -> tuple[Array, Array, Array, list[Params]]:
        units, rows = data
        counts = -jnp.diff(jnp.array([*(r.mask.sum() for r in rows), 0.0]))
        offset = counts @ jnp.log(jnp.array([unit.variance for unit in units])) / 2

        def loss(vector: Array) -> tuple[Array, Any]:
            value, params = self.log_likelihood(decode(vector, units, paper=self.paper), rows)
            return -(value + offset), (value, params)

        (cost, (value, params)), gradient = jax.value_and_grad(loss, has_aux=True)(vector)
        return cost, gradient, value, params


@dataclass(frozen=True)
class ClosedForm(Objective):
    """The lowest level's profile likelihood, or an upper level's M-step."""

    rescale: bool

    def log_likelihood(self, params: list[Params], rows: Sequence[Rows]) -> tuple[Array, Any]:
        value, level = densities.m_step(self.kernels[0], params[0], rows[0], rescale=self.rescale)
        return value, [level]


@dataclass(frozen=True)
class Direct(Objective):
    """An upper level's likelihood given the level below."""

    def log_likelihood(self, params: list[Params], rows: Sequence[Rows]) -> tuple[Array, Any]:
        value, level = densities.at_best_trend(self.kernels[0], params[0], rows[0])
        return value, [level]


@dataclass(frozen=True)
class Coupled(Objective):
    """All levels' joint likelihood."""

    def log_likelihood(self, params: list[Params], rows: Sequence[Rows]) -> tuple[Array, Any]:
        return densities.joint_at_best_trends(self.kernels, params, rows)


@dataclass(frozen=True)
class Evidence:
    """For sampling: gives the likelihood with the trend integrated out, and the parameters."""

    kernel: Kernel

    def __call__(self, vector: Array, data: Data) -> tuple[Array, Params]:
        units, (rows,) = data
        (params,) = decode(vector, units, paper=False)
        return densities.over_all_trends(self.kernel, params, rows), params
