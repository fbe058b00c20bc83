"""Generic building blocks. Their derivative rules know nothing of kernels or models."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float

from jaxmfgp._math.types import SMALL_ROWS, Array, Scalar, Square, Vector

Columns: TypeAlias = Float[Array, "n k"]

# Added to the diagonal, as a share of the level's variance, so that noise-free data factorises.
JITTER = 1e-10
# The share of a prior variance that conditioning may lose to rounding.
ROUNDOFF = 1e-13
_BANDS = 4


class Solution(NamedTuple):
    """For a positive definite A and columns B: log det A, B' A^-1 B, A^-1 B and A^-1."""

    log_det: Scalar
    gram: Float[Array, "k k"]
    solved: Columns
    inverse: Square | None = None


Solve: TypeAlias = Callable[[Square, Columns, bool], Solution]  # like `solve_spd`


def is_on_cpu() -> bool:
    """Whether this thread computes on a CPU, which does best with small matrices taken in turn."""
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) == "cpu"


def at_once(on_cpu: int) -> int:
    """The size of a batch. A CPU's must stay in its cache, and an accelerator's must fill it."""
    return on_cpu if is_on_cpu() else 64 * on_cpu


def map_batched(function: Callable[[Any], Any], items: Any) -> Any:
    """`lax.map`, which takes the items in turn on a CPU, and in large batches on an accelerator."""
    is_counted = isinstance(jax.tree.leaves(items)[0].shape[0], int)  # not under `jax.export`
    return lax.map(function, items, batch_size=None if is_on_cpu() or not is_counted else 1024)


def add_diagonal(matrix: Square, diagonal: Vector) -> Square:
    n = len(matrix)
    if n < SMALL_ROWS:  # a scatter is slow under `vmap`, but spares a large matrix two passes
        return matrix + jnp.eye(n) * diagonal[:, None]
    return jnp.asarray(matrix).at[jnp.diag_indices(n)].add(diagonal, unique_indices=True)


def with_diagonal(matrix: Square, diagonal: Vector | Scalar, mask: Vector) -> Square:
    """Add a diagonal, and make padded rows independent with variance 1, so they add nothing."""
    return add_diagonal(matrix * mask[:, None] * mask[None, :], jnp.where(mask > 0, diagonal, 1.0))


def cholesky(matrix: Square) -> Square:
    # The transpose of a symmetric matrix is free, and is the layout that LAPACK wants.
    return lax.linalg.cholesky(jnp.transpose(matrix), symmetrize_input=False)


def solve_lower(factor: Square, columns: Columns, *, transposed: bool = False) -> Columns:
    return lax.linalg.triangular_solve(
        factor, columns, left_side=True, lower=True, transpose_a=transposed
    )


def inverse_factor(matrix: Square) -> Square:
    """The lower triangular W with W' W = inverse(matrix)."""
    if len(matrix) <= 1:
        return lax.rsqrt(matrix)
    return solve_lower(cholesky(matrix), jnp.eye(len(matrix)))


def _inverse(factor: Square) -> Square:
    """The inverse of a matrix, from its Cholesky factor.

    JAX lacks LAPACK's `potri`. This comes close to its cost by solving for one triangle only: a
    band of columns, from its diagonal down, needs just the factor's trailing block.
    """
    n = len(factor)
    if n < SMALL_ROWS:
        half = solve_lower(factor, jnp.eye(n))
        return half.T @ half
    bands = []
    for start, stop in pairwise(n * k // _BANDS for k in range(_BANDS + 1)):
        block, unit = factor[start:, start:], jnp.eye(n - start, stop - start)
        band = solve_lower(block, solve_lower(block, unit), transposed=True)
        bands.append(jnp.pad(band.T, ((0, 0), (start, 0))))
    return _mirrored(jnp.vstack(bands))


def _mirrored(upper: Square) -> Square:
    """The symmetric matrix with this upper triangle."""
    # Not `where(tri, upper.T, upper)`, which jaxlib 0.10 never ends compiling at 1000 rows.
    return jnp.triu(upper) + jnp.triu(upper, 1).T


def _solve_one(matrix: Square, columns: Columns, *, invert: bool) -> Solution:
    factor = cholesky(matrix)
    white = solve_lower(factor, columns)
    return Solution(
        2 * jnp.log(jnp.diagonal(factor)).sum(),
        white.T @ white,
        solve_lower(factor, white, transposed=True),
        _inverse(factor) if invert else None,
    )


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def solve_spd(matrix: Square, columns: Columns, invert: bool) -> Solution:
    """Solve a positive definite system; NaN if it is not. Differentiable in any mode and order."""
    solve = partial(_solve_one, invert=invert)
    # Batched LAPACK calls deadlock jaxlib 0.10 on few cores, so `vmap` must loop over this step.
    return (sequential_vmap(solve) if is_on_cpu() else solve)(matrix, columns)


@solve_spd.defjvp
def _solve_spd_jvp(
    invert: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Solution, Solution]:
    return _with_tangent(solve_spd(*primals, True), *tangents, invert)


def solved_elsewhere(known: Solution, matrix: Square, columns: Columns, invert: bool) -> Any:
    """Stands in for `solve_spd` in `regress`, with the same first derivatives. It omits `solved`.

    Only the upper triangle of the known inverse counts. The log-determinant's derivative is a sum
    against a symmetric matrix, so there that triangle can count twice, which spares a transpose.
    """
    upper = jnp.triu(jnp.asarray(known.inverse))
    inverse = _mirrored(upper) if invert else upper * (2 - jnp.eye(len(upper)))
    known = known._replace(inverse=inverse)

    @jax.custom_jvp
    def solve(matrix: Square, columns: Columns) -> Any:
        return known._replace(inverse=known.inverse if invert else None)

    solve.defjvp(lambda _, tangents: _with_tangent(known, tangents[0], tangents[1], invert))
    return solve(matrix, columns)._replace(solved=None)


def _with_tangent(
    solution: Solution, d_matrix: Square, d_columns: Columns, invert: bool
) -> tuple[Solution, Solution]:
    _, _, solved, inverse = solution
    assert inverse is not None
    cross, moved = d_columns.T @ solved, d_matrix @ solved
    tangent = Solution(
        jnp.sum(inverse * d_matrix),
        cross + cross.T - solved.T @ moved,
        inverse @ (d_columns - moved),
        -inverse @ d_matrix @ inverse if invert else None,
    )
    return solution._replace(inverse=inverse if invert else None), tangent


def regularised(gram: Square) -> Square:
    """Make normal equations solvable: a null column gets the coefficient 0."""
    diagonal = jnp.diagonal(gram)
    return gram + jnp.diag(jnp.where(diagonal > 0, 1e-14 * diagonal, 1.0))


def solve_normal(gram: Square, columns: Columns) -> tuple[Columns, Scalar]:
    """The solution and the log-determinant of small normal equations."""
    gram = regularised(gram)
    if len(gram) <= 1:
        return columns / gram.sum(1, keepdims=True), jnp.log(gram).sum()
    solution = solve_spd(gram, columns, False)
    return solution.solved, solution.log_det


class Regression(NamedTuple):
    """Generalised least squares of k columns on a basis of p, under a covariance C."""

    coefs: Float[Array, "p k"]
    residual_gram: Float[Array, "k k"]  # residuals' C^-1 residuals
    log_det: Scalar  # of C
    basis_log_det: Scalar  # of basis' C^-1 basis
    inverse: Square | None  # of C, on request


def regress(
    covariance: Square,
    basis: Float[Array, "n p"],
    columns: Columns,
    solve: Solve | None,
    *,
    invert: bool = False,
) -> Regression:
    p = basis.shape[1]
    # Ordinary least squares first, or a large offset would cancel inside the Gram matrix.
    rough, _ = solve_normal(basis.T @ basis, basis.T @ columns)
    stacked = jnp.hstack([basis, columns - basis @ rough])
    solution = (solve or solve_spd)(covariance, stacked, invert)
    gram = solution.gram
    correction, basis_log_det = solve_normal(gram[:p, :p], gram[:p, p:])
    residual_gram = gram[p:, p:] - gram[p:, :p] @ correction
    return Regression(
        rough + correction, residual_gram, solution.log_det, basis_log_det, solution.inverse
    )


@jax.custom_jvp
def squared_distances(a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
    """Squared Euclidean distances between rows, from differences, so close points stay exact."""
    return reduce(jnp.add, ((a[:, i, None] - b[None, :, i]) ** 2 for i in range(a.shape[1])))


@squared_distances.defjvp
def _squared_distances_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Two thin products, where plain autodiff would store one (n, m) array for each input.
    def half(u: Array, d_u: Array, v: Array) -> tuple[Array, Array]:
        return (
            jnp.hstack([(u * d_u).sum(1, keepdims=True), -d_u]),
            jnp.hstack([jnp.ones((v.shape[0], 1)), v]),
        )

    (a, b), (d_a, d_b) = primals, tangents
    (moved_a, fixed_b), (moved_b, fixed_a) = half(a, d_a, b), half(b, d_b, a)
    return squared_distances(a, b), 2 * (moved_a @ fixed_b.T + fixed_a @ moved_b.T)
