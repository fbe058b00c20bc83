"""Vecchia's (1988) likelihood: a product over rows, each given a few near ones among the earlier.

    p(z) = product over i of p(z_i | z_j, for the neighbours j < i of row i)

It is exact if every earlier row is a neighbour. `rows.earlier` holds each row's m neighbours in
turn, and `rows.mask` the number of the level's rows that each stands for. At an upper level,
`rows.below` holds the means and the variances of the level below.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.inherited import Augmented
from jaxmfgp._data.rows import Rows
from jaxmfgp._estimation import densities
from jaxmfgp._math.linalg import ROUNDOFF, solve_normal, solve_spd, with_diagonal
from jaxmfgp._math.types import Array, Scalar, Values, Vector

BATCH_ROWS = 64  # their matrices stay in the processor's cache


def augmented(params: Values, rows: Rows) -> Augmented:
    if not rows.below:
        return Augmented(rows.x)
    return Augmented(rows.x, *rows.below[0], densities.rho(params, rows))


def outputs(params: Values, rows: Rows) -> Vector:
    """The rows' outputs, less what the mean of the level below explains."""
    return rows.z - densities.rho(params, rows) * rows.below[0].mean if rows.below else rows.z


def sums(
    covariance: Covariance, params: Values, rows: Rows, trend_coefs: Array
) -> tuple[Scalar, Float[Array, "p+1 p+1"]]:
    """The log-determinant of the covariance, and a Gram matrix under its inverse.

    That matrix is of the trend's white basis, and then of the residuals from `trend_coefs`.
    """
    earlier, n = rows.earlier, len(rows.z)
    assert earlier is not None

    def parts(of: Rows) -> tuple[Augmented, Array, Array]:
        residual = outputs(params, of) - of.trend.values @ trend_coefs
        columns = jnp.column_stack([of.trend.white, residual])
        return augmented(params, of), densities.nugget(covariance, params, of), columns

    @jax.checkpoint  # so that a gradient too holds one batch of matrices at a time
    def conditional(row: tuple) -> tuple[Array, Array]:
        (point, nugget, columns), (near_points, near_nugget, near_columns), mask = row
        points = near_points.joined(point.take(None))
        joint = covariance.smooth.with_inherited(params, points, points)
        matrix = with_diagonal(joint[:-1, :-1], near_nugget, mask)
        solution = solve_spd(matrix, joint[:-1, -1:] * mask[:, None], False)
        variance = joint[-1, -1] - solution.gram[0, 0]
        variance = jnp.maximum(variance, ROUNDOFF * joint[-1, -1]) + nugget
        return variance, columns - solution.solved[:, 0] @ near_columns

    near, masks = jax.tree.map(
        lambda leaf: leaf.reshape(n, -1, *leaf.shape[1:]), (parts(earlier), earlier.mask)
    )
    variances, errors = jax.lax.map(
        conditional, (parts(rows), near, masks), batch_size=math.gcd(n, BATCH_ROWS)
    )
    return rows.mask @ jnp.log(variances), errors.T @ (errors * (rows.mask / variances)[:, None])


def profile(
    covariance: Covariance, params: Values, rows: Rows, *, rescale: bool
) -> tuple[Scalar, Values]:
    """The likelihood with the trend maximised out and, with `rescale`, the variances' scale."""
    # Ordinary least squares first, or a large offset would cancel inside the Gram matrix.
    basis, whitener, z = rows.trend.white, rows.trend.whitener, outputs(params, rows)
    rough = whitener @ solve_normal(basis.T @ basis, basis.T @ z[:, None])[0][:, 0]
    log_det, gram = sums(covariance, params, rows, rough)
    shift = solve_normal(gram[:-1, :-1], gram[:-1, -1:])[0][:, 0]
    params = params | {"trend_coefs": rough + whitener @ shift}
    quadratic = gram[-1, -1] - gram[-1, :-1] @ shift
    return densities.at_best_scale(log_det, quadratic, covariance, params, rows, rescale=rescale)
