"""Vecchia's (1988) likelihood: a product over rows, each given a few near ones among the earlier.

    p(z) = product over i of p(z_i | z_j, for the neighbours j < i of row i)

It is exact if every earlier row is a neighbour. `rows.earlier` holds each row's m neighbours in
turn, and `rows.mask` the number of the level's rows that each stands for.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.rows import Rows
from jaxmfgp._likelihoods import level as densities
from jaxmfgp._math.linalg import ROUNDOFF, solve_normal, solve_spd, with_diagonal
from jaxmfgp._math.types import Array, Scalar, Values


def sums(
    covariance: Covariance, params: Values, rows: Rows, trend_coefs: Array
) -> tuple[Scalar, Float[Array, "p+1 p+1"]]:
    """The log-determinant of the covariance, and a Gram matrix under its inverse.

    That matrix is of the trend's white basis, and then of the residuals from `trend_coefs`.
    """
    earlier, n = rows.earlier, len(rows.z)
    assert earlier is not None

    def parts(of: Rows) -> tuple[Array, ...]:
        columns = jnp.column_stack([of.trend.white, of.z - of.trend.values @ trend_coefs])
        return of.x, densities.nugget(covariance, params, of), columns

    def conditional(own: tuple[Array, ...], near: tuple[Array, ...], mask: Array) -> tuple:
        (x, nugget, columns), (near_x, near_nugget, near_columns) = own, near
        points = jnp.vstack([near_x, x[None]])
        joint = covariance.smooth.between(params, points, points)
        matrix = with_diagonal(joint[:-1, :-1], near_nugget, mask)
        solution = solve_spd(matrix, joint[:-1, -1:] * mask[:, None], False)
        variance = joint[-1, -1] - solution.gram[0, 0]
        variance = jnp.maximum(variance, ROUNDOFF * joint[-1, -1]) + nugget
        return variance, columns - solution.solved[:, 0] @ near_columns

    near, masks = jax.tree.map(
        lambda leaf: leaf.reshape(n, -1, *leaf.shape[1:]), (parts(earlier), earlier.mask)
    )
    variances, errors = jax.vmap(conditional)(parts(rows), near, masks)
    return rows.mask @ jnp.log(variances), errors.T @ (errors * (rows.mask / variances)[:, None])


def profile(
    covariance: Covariance, params: Values, rows: Rows, *, rescale: bool
) -> tuple[Scalar, Values]:
    """The likelihood with the trend maximised out, as `level.m_step` gives it at level 0."""
    # Ordinary least squares first, or a large offset would cancel inside the Gram matrix.
    basis, whitener = rows.trend.white, rows.trend.whitener
    rough = whitener @ solve_normal(basis.T @ basis, basis.T @ rows.z[:, None])[0][:, 0]
    log_det, gram = sums(covariance, params, rows, rough)
    shift = solve_normal(gram[:-1, :-1], gram[:-1, -1:])[0][:, 0]
    params = params | {"trend_coefs": rough + whitener @ shift}
    quadratic = gram[-1, -1] - gram[-1, :-1] @ shift
    return densities.at_best_scale(log_det, quadratic, covariance, params, rows, rescale=rescale)
