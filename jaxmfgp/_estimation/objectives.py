"""One level's estimation problem, and what is maximised or sampled to solve it.

An objective is a function of (coordinates, data). Each is a frozen record and holds no data, so
equal objectives share one compiled program.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np

from jaxmfgp._covariance.context import PriorContext, mean_parameters
from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.space import Fixed, Penalty, Space, Transforms, decode
from jaxmfgp._data.level_data import Rows
from jaxmfgp._estimation import densities
from jaxmfgp._math.linalg import Solution, Solve, solve_spd, solved_elsewhere
from jaxmfgp._math.types import Array, Params, Scalar, Values

Data = tuple[Sequence[Transforms], Sequence[Rows], Penalty | None]
Maximum = tuple[Scalar, list[Values]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Subproblem(PriorContext):
    """One level's estimation problem, given the levels below."""

    covariance: Covariance

    @property
    def can_rescale(self) -> bool:
        """Whether a factor common to all variances has a closed form."""
        gradients = self.level.gradients
        return not (self.level.known_noise.any() or (gradients and gradients.known_noise.any()))

    def space(self) -> Space:
        """All the level's parameters: the five of `Params`, and then any further ones."""
        declared = *self.covariance.parameters(self), *mean_parameters(self)
        by_name = {parameter.name: parameter for parameter in declared}  # components may share one
        first = [by_name.pop(name) for name in Params._fields]
        return Space(self.level, (*first, *by_name.values()))

    def unrelated_space(self) -> Space:
        """The parameters with rho at 0, and with the priors that the level would have alone."""
        return replace(self, below=()).space().changed("scaling_coefs", prior=None)

    def profiled(self, full: Space) -> Space:
        """What is left to search once the M-step has solved for rho and perhaps the variance."""
        left = full.changed("scaling_coefs", transform=Fixed(np.zeros(len(self.white_ones))))
        if not self.can_rescale:
            return left
        left = left.changed("variance", transform=Fixed(np.array(self.level.spread**2)))
        for name in {*self.covariance.variances} - {"variance"}:
            left = left.changed(name, relative_to="variance", starts=(-8.0, 0.5))
        return left


@dataclass(frozen=True)
class Objective:
    """Gives any penalty less the log-likelihood, its gradient, and the completed parameters."""

    covariances: tuple[Covariance, ...]

    @property
    def covariance(self) -> Covariance:
        """That of an objective with one level."""
        return self.covariances[0].at_rows

    def log_likelihood(self, params: list[Values], rows: Sequence[Rows]) -> Maximum:
        raise NotImplementedError

    def cost(self, vector: Array, data: Data, solve: Solve | None) -> Maximum:
        transforms, (first, *others), penalty = data
        rows = first._replace(solve=solve), *others
        value, params = self.log_likelihood(decode(vector, transforms), rows)
        return (-value if penalty is None else penalty.at(vector) - value), params

    def __call__(
        self, vector: Array, data: Data, known: Solution | None = None
    ) -> tuple[Scalar, Array, list[Values]]:
        """`known` is the solution of its `System` there, if that was found outside the program."""
        solve = known and partial(solved_elsewhere, known)
        (value, params), gradient = jax.value_and_grad(self.cost, has_aux=True)(vector, data, solve)
        return value, gradient, params


@dataclass(frozen=True)
class System:
    """Gives the covariance matrix that an objective factorises, and the columns it solves for."""

    objective: Objective

    def __call__(self, vector: Array, data: Data) -> tuple[Array, Array]:
        systems = []

        def noted(matrix: Array, columns: Array, invert: bool) -> Solution:
            systems.append((matrix, columns))
            return solve_spd(matrix, columns, invert)  # unused, and so never computed

        self.objective.cost(vector, data, noted)
        (system,) = systems
        return system


@dataclass(frozen=True)
class Profiled(Objective):
    """The lowest level's profile likelihood, or an upper level's M-step."""

    rescale: bool

    def log_likelihood(self, params: list[Values], rows: Sequence[Rows]) -> Maximum:
        value, level = densities.m_step(self.covariance, params[0], rows[0], rescale=self.rescale)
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
        return *densities.over_all_trends(self.covariance.at_rows, params, rows), params
