"""One iteration of EM for an upper level: all of it that has a closed form.

That is the E-step of the paper's equation (3.3), and the M-step's coefficients and variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.rows import Rows
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._likelihoods import level as densities
from jaxmfgp._math.types import Array, Moments, Scalar, Values
from jaxmfgp._runtime import programs


class Iteration(NamedTuple):
    log_likelihood: float  # before the update
    latent: Moments
    updated: Values


def iterate(problem: Subproblem, params: Values) -> Iteration:
    level, n = problem.level, len(problem.level)
    arguments = problem.covariance, params, level.rows(problem.below), problem.can_rescale
    value, latent, updated = jax.device_get(programs.run(_iteration, *arguments, rows=n))
    value = float(value) + level.log_jacobian
    return Iteration(value, Moments(latent.mean[:n], latent.covariance[:n, :n]), updated)


def _iteration(
    covariance: Covariance, params: Values, rows: Rows, rescale: Array
) -> tuple[Scalar, Moments, Values]:
    value, latent = densities.e_step(covariance, params, rows)
    _, updated = densities.m_step(covariance, params, rows._replace(below=(latent,)), rescale=True)
    variance = jnp.where(rescale, updated["variance"], params["variance"])
    return value, latent, updated | {"variance": variance}
