"""What is maximised or sampled, as functions of (coordinates, data).

Each is a frozen record and holds no data, so equal objectives share one compiled program.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.rows import Rows
from jaxmfgp._likelihoods import level as densities
from jaxmfgp._likelihoods import vecchia
from jaxmfgp._math.types import Array, Scalar, Values
from jaxmfgp._parameters.space import Penalty
from jaxmfgp._parameters.transforms import Transforms, decode

Data = tuple[Sequence[Transforms], Sequence[Rows], Penalty | None]
Maximum = tuple[Scalar, list[Values]]


@dataclass(frozen=True)
class Objective:
    """Gives any penalty less the log-likelihood, its gradient, and the completed parameters."""

    covariances: tuple[Covariance, ...]

    @property
    def covariance(self) -> Covariance:
        """That of an objective with one level."""
        return self.covariances[0].within_box

    def log_likelihood(self, params: list[Values], rows: Sequence[Rows]) -> Maximum:
        raise NotImplementedError

    def __call__(self, vector: Array, data: Data) -> tuple[Scalar, Array, list[Values]]:
        transforms, rows, penalty = data

        def cost(vector: Array) -> Maximum:
            value, params = self.log_likelihood(decode(vector, transforms), rows)
            return (-value if penalty is None else penalty.at(vector) - value), params

        (value, params), gradient = jax.value_and_grad(cost, has_aux=True)(vector)
        return value, gradient, params


@dataclass(frozen=True)
class Profiled(Objective):
    """The lowest level's profile likelihood, or an upper level's M-step."""

    rescale: bool

    def log_likelihood(self, params: list[Values], rows: Sequence[Rows]) -> Maximum:
        value, level = densities.m_step(self.covariance, params[0], rows[0], rescale=self.rescale)
        return value, [level]


@dataclass(frozen=True)
class ByNeighbours(Profiled):
    """The profile likelihood, with each row given only its neighbours among the earlier ones."""

    def log_likelihood(self, params: list[Values], rows: Sequence[Rows]) -> Maximum:
        value, level = vecchia.profile(self.covariance, params[0], rows[0], rescale=self.rescale)
        return value, [level]


@dataclass(frozen=True)
class Direct(Objective):
    """An upper level's likelihood given the level below."""

    def log_likelihood(self, params: list[Values], rows: Sequence[Rows]) -> Maximum:
        value, level = densities.at_best_trend(self.covariance, params[0], rows[0])
        return value, [level]


@dataclass(frozen=True)
class Coupled(Objective):
    """All levels' joint likelihood."""

    def log_likelihood(self, params: list[Values], rows: Sequence[Rows]) -> Maximum:
        return densities.joint_at_best_trends(self.covariances, params, rows)


@dataclass(frozen=True)
class Evidence:
    """For sampling: gives the two parts of `over_all_trends`, and the parameters."""

    covariance: Covariance

    def __call__(self, vector: Array, data: Data) -> tuple[Scalar, Array, Values]:
        transforms, (rows,), _ = data
        (params,) = decode(vector, transforms)
        return *densities.over_all_trends(self.covariance.within_box, params, rows), params
