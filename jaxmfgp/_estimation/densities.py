"""The model's covariances and log-densities on padded rows, for fits and public functions.

The formulas use these symbols: z for a level's outputs, F for its trend basis and beta for the
weights of that, C for the covariance of its own process and noise, and m and V for the mean and the
covariance of the level below at its rows. * multiplies entry by entry. Equations are the paper's.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.term import LevelBelow, only
from jaxmfgp._data.level_data import Bases, Design, Rows, rho_by_parent
from jaxmfgp._math.derivatives import observed_pairs
from jaxmfgp._math.linalg import JITTER, ROUNDOFF, regress, solve_normal, solve_spd, with_diagonal
from jaxmfgp._math.types import (
    Array,
    Moments,
    Params,
    Scalar,
    Square,
    Values,
    Vector,
    as_float64,
    as_points,
    shaped,
)


def log_density(log_det: Scalar, quadratic: Scalar, n: Scalar | int) -> Scalar:
    """log N(r; 0, A) for n values, from log det A and the quadratic form r' inverse(A) r."""
    return -0.5 * (log_det + quadratic + n * math.log(2 * math.pi))


def rho(params: Values, rows: Rows) -> Vector:
    """Rho at the rows of a level with one parent."""
    return rows.scaling.values @ params["scaling_coefs"]


def rhos(params: Values, rows: Rows) -> tuple[Vector, ...]:
    """Rho at the rows, for each parent."""
    return rho_by_parent(rows.scaling.values, params["scaling_coefs"], len(rows.below))


def observation_noise(covariance: Covariance, params: Values, rows: Rows) -> Vector:
    """The noise variance of one observation at each row: estimated, known and the jitter."""
    estimated = covariance.noise.variance(params, rows.x) + JITTER * covariance.signal_variance(
        params
    )
    if rows.derivatives is not None and covariance.gradient_noise is not None:
        of_gradients = covariance.gradient_noise.variance(params, rows.derivatives)
        estimated = jnp.append(estimated, of_gradients)
    return _for_all(estimated, rows) + rows.known_noise


def _for_all(first: Vector, rows: Rows) -> Vector:
    """The entries of the first observations, followed by zeros for any derivatives."""
    return jnp.pad(first, (0, len(rows.known_noise) - len(first)))


def row_noise(covariance: Covariance, params: Values, rows: Rows) -> Vector:
    """The noise variance of each row, which may be the mean of several observations."""
    noise = observation_noise(covariance, params, rows)
    return noise if rows.replicates is None else noise / rows.replicates.counts


def nugget(covariance: Covariance, params: Values, rows: Rows) -> Vector:
    """The variance that each row shares with no other: its noise, and the white terms."""
    white = covariance.white.variance(params, rows.x)
    return row_noise(covariance, params, rows) + _for_all(white, rows)


def within_replicates(
    covariance: Covariance, params: Values, rows: Rows
) -> tuple[Scalar | float, ...]:
    """What the scatter about the rows' means adds to the log-determinant, quadratic form and count.

    The likelihood is then exactly that of all observations (Binois, Gramacy and Ludkovski, 2018).
    """
    if rows.replicates is None:
        return 0.0, 0.0, 0.0
    (counts, scatter), noise = rows.replicates, observation_noise(covariance, params, rows)
    log_det = (counts - 1) * jnp.log(noise) + jnp.log(counts)
    return tuple((rows.mask * part).sum() for part in (log_det, scatter / noise, counts - 1))


def level_density(
    log_det: Scalar, quadratic: Scalar, covariance: Covariance, params: Values, rows: Rows
) -> Scalar:
    """The log-density of a level's observations, from the parts that its rows' means give."""
    return log_density(*_with_replicates(log_det, quadratic, covariance, params, rows))


def _with_replicates(
    log_det: Scalar, quadratic: Scalar, covariance: Covariance, params: Values, rows: Rows
) -> tuple[Scalar, Scalar, Scalar]:
    more_log_det, more_quadratic, more_rows = within_replicates(covariance, params, rows)
    return log_det + more_log_det, quadratic + more_quadratic, rows.mask.sum() + more_rows


def covariance_given_below(covariance: Covariance, params: Values, rows: Rows) -> Square:
    """C: the covariance of a level's outputs without the part that rho carries up.

    For the plain model it is variance (R + eta I), as in equation (3.2).
    """
    below = only([LevelBelow((m, m), (jnp.diagonal(c),) * 2, c) for m, c in rows.below])
    between = partial(covariance.smooth.between, params, below=below)
    side = (rows.x, rows.derivatives)
    smooth, diagonal = observed_pairs(between, side, side), nugget(covariance, params, rows)
    if rows.derivatives is not None:  # they have units of their own, and so must their jitter
        diagonal += JITTER * jnp.diagonal(smooth).at[: len(rows.x)].set(0.0)
    return with_diagonal(smooth, diagonal, rows.mask)


def marginal(covariance: Covariance, params: Values, rows: Rows) -> tuple[Vector, Square]:
    """The outputs less what the parent levels explain, and their covariance.

    By equation (3.1) those are z - rho * m and (rho rho') * V + C, with one term for each parent.
    """
    outputs, matrix = rows.z, covariance_given_below(covariance, params, rows)
    for scale, below in zip(rhos(params, rows), rows.below, strict=True):
        outputs = outputs - scale * below.mean
        matrix = matrix + scale[:, None] * below.covariance * scale[None, :]
    return outputs, matrix


def at_given_trend(residual: Vector, matrix: Square, n: Scalar | int) -> Scalar:
    solution = solve_spd(matrix, residual[:, None], False)
    return log_density(solution.log_det, solution.gram[0, 0], n)


def at_best_trend(covariance: Covariance, params: Values, rows: Rows) -> tuple[Scalar, Values]:
    """A level's log-likelihood with the trend maximised out, and the parameters with that trend.

    With y and A from `marginal`, beta = inverse(F' inverse(A) F) F' inverse(A) y.
    """
    outputs, matrix = marginal(covariance, params, rows)
    fit = regress(matrix, rows.trend.white, outputs[:, None], rows.solve)
    value = level_density(fit.log_det, fit.residual_gram[0, 0], covariance, params, rows)
    return value, params | {"trend_coefs": rows.trend.whitener @ fit.coefs[:, 0]}


def over_all_trends(covariance: Covariance, params: Values, rows: Rows) -> tuple[Scalar, Square]:
    """A level's log-likelihood with a flat prior on the trend integrated out, in two parts.

    The second is the Gram matrix, under the inverse covariance, of the mean's derivatives by rho's
    white coefficients, and then of the residuals. The log-likelihood, up to a constant, is the
    first part less half the last entry of the second.
    """
    outputs, matrix = marginal(covariance, params, rows)
    by_rho = [rows.scaling.white * below.mean[:, None] for below in rows.below]
    fit = regress(matrix, rows.trend.white, jnp.column_stack([*by_rho, outputs]), rows.solve)
    log_det = fit.log_det + fit.basis_log_det
    return level_density(log_det, jnp.zeros(()), covariance, params, rows), fit.residual_gram


def e_step(covariance: Covariance, params: Values, rows: Rows) -> tuple[Scalar, Moments]:
    """The level's log-likelihood, and the level below at its inputs given its outputs.

    This is equation (3.3). With y and A from `marginal` and S = diag(rho) V, the mean is
    m + S' inverse(A) (y - F beta), and the covariance is V - S' inverse(A) S.
    """
    (below,) = rows.below
    outputs, matrix = marginal(covariance, params, rows)
    residual = outputs - rows.trend.values @ params["trend_coefs"]
    cross = rho(params, rows)[:, None] * below.covariance
    log_det, gram, _, _ = solve_spd(matrix, jnp.column_stack([residual, cross]), False)
    latent = Moments(below.mean + gram[1:, 0], below.covariance - gram[1:, 1:])
    return level_density(log_det, gram[0, 0], covariance, params, rows), latent


def m_step(
    covariance: Covariance, params: Values, rows: Rows, *, rescale: bool
) -> tuple[Scalar, Values]:
    """Maximise Q in closed form over both sets of coefficients; `rows.below` is the E-step's.

    With H and T of equation (3.4), they are inverse(H' inverse(C) H + T) H' inverse(C) z. The code
    eliminates the trend first, and then solves the few equations that are left for rho.

    With `rescale`, Q is also maximised over a factor common to all variances. With no level below,
    Q is the log-likelihood itself, and this is the profile likelihood of section 2.
    """
    matrix = covariance_given_below(covariance, params, rows)
    if not rows.below:
        fit = regress(matrix, rows.trend.white, rows.z[:, None], rows.solve)
        quadratic, trend = fit.residual_gram[0, 0], fit.coefs[:, 0]
    else:
        basis, (below,) = rows.scaling.white, rows.below
        columns = jnp.column_stack([basis * below.mean[:, None], rows.z])
        fit = regress(matrix, rows.trend.white, columns, rows.solve, invert=True)
        assert fit.inverse is not None
        gram = fit.residual_gram
        normal = gram[:-1, :-1] + basis.T @ (fit.inverse * below.covariance) @ basis
        scaling = solve_normal(normal, gram[:-1, -1:])[0][:, 0]
        quadratic = jnp.maximum(gram[-1, -1] - gram[-1, :-1] @ scaling, ROUNDOFF * gram[-1, -1])
        trend = fit.coefs[:, -1] - fit.coefs[:, :-1] @ scaling
        params = params | {"scaling_coefs": rows.scaling.whitener @ scaling}
    params = params | {"trend_coefs": rows.trend.whitener @ trend}
    return at_best_scale(fit.log_det, quadratic, covariance, params, rows, rescale=rescale)


def at_best_scale(
    log_det: Scalar,
    quadratic: Scalar,
    covariance: Covariance,
    params: Values,
    rows: Rows,
    *,
    rescale: bool,
) -> tuple[Scalar, Values]:
    """Like `level_density`, but with `rescale` at the best factor common to all variances.

    That factor is the quadratic form divided by the number of observations.
    """
    log_det, quadratic, n = _with_replicates(log_det, quadratic, covariance, params, rows)
    factor = jnp.maximum(quadratic / n, 1e-20) if rescale else 1.0  # constant outputs leave 0
    value = log_density(log_det + n * jnp.log(factor), quadratic / factor, n)
    return value, params | {name: factor * params[name] for name in covariance.variances}


def joint(
    covariances: Sequence[Covariance], params: Sequence[Values], stacks: Sequence[Rows]
) -> tuple[Square, list[Design]]:
    """Kennedy and O'Hagan's covariance of all outputs, and each level's trend basis within it.

    This is the matrix of section 3.2, for any number of levels. Level k adds (w w') * C_k to the
    rows of itself and of all levels above, where w is the product of the rhos between it and a
    row's level. `stacks[k]` holds the rows of level k followed by those of every level above it.
    """
    total = len(stacks[0].z)
    matrix, diagonal, weight = jnp.zeros((0, 0)), jnp.zeros(0), jnp.zeros(0)
    designs: list[Design] = []
    for covariance, level, rows in reversed(list(zip(covariances, params, stacks, strict=True))):
        n_new = len(rows.z) - len(weight)
        weight = jnp.concatenate([jnp.ones(n_new), weight])
        inherited = ROUNDOFF * level["variance"] * weight[n_new:] ** 2
        own = rows._replace(x=rows.x[:n_new], known_noise=rows.known_noise[:n_new])
        diagonal = jnp.concatenate([nugget(covariance, level, own), diagonal + inherited])
        added = weight[:, None] * covariance.smooth.between(level, rows.x, rows.x) * weight[None, :]
        matrix = jnp.pad(matrix, (n_new, 0)) + added
        basis = jnp.pad(weight[:, None] * rows.trend.values, ((total - len(weight), 0), (0, 0)))
        designs.insert(0, Design(basis, rows.trend.whitener))
        weight = weight * rho(level, rows)
    return with_diagonal(matrix, diagonal, stacks[0].mask), designs


def joint_at_best_trends(
    covariances: Sequence[Covariance], params: Sequence[Values], stacks: Sequence[Rows]
) -> tuple[Scalar, list[Values]]:
    """The coupled log-likelihood with all trends maximised out, and the parameters with them."""
    matrix, designs = joint(covariances, params, stacks)
    basis = jnp.hstack([design.white for design in designs])
    fit = regress(matrix, basis, stacks[0].z[:, None], stacks[0].solve)
    coefs, completed = fit.coefs[:, 0], []
    for level, design in zip(params, designs, strict=True):
        of_level, coefs = jnp.split(coefs, [len(design.whitener)])
        completed.append(level | {"trend_coefs": design.whitener @ of_level})
    return log_density(fit.log_det, fit.residual_gram[0, 0], stacks[0].mask.sum()), completed


def as_rows(bases: Bases, x: Array, z: Array, below: Moments | None = None) -> Rows:
    """A user's data as unpadded rows."""
    x = as_points("x", x)
    n = len(x)
    parents: tuple[Moments, ...] = ()
    if below is not None:
        parents = (Moments(shaped("mean", below[0], (n,)), shaped("covariance", below[1], (n, n))),)
    trend, scaling = (_design(basis(x), n) for basis in (bases.trend, bases.scaling))
    return Rows(x, shaped("z", z, (n,)), jnp.ones(n), jnp.zeros(n), trend, scaling, parents)


def as_values(params: Params, rows: Rows) -> Values:
    """A user's parameters, checked against their data."""
    n, d = rows.x.shape
    trend, scaling = rows.trend.values.shape[1:], rows.scaling.values.shape[1:]
    shapes = Params([(d,)], [()], [(), (n,)], [trend], [scaling])
    return {
        name: shaped(name, getattr(params, name), *allowed)
        for name, allowed in shapes._asdict().items()
    }


def from_noise_ratio(length_scales: Array, noise_ratio: Array | float, rows: Rows) -> Values:
    """Parameters with the given noise ratio and, until it is profiled out, the data's variance."""
    variance = jax.lax.stop_gradient(jnp.where(rows.z.var() > 0, rows.z.var(), 1.0))
    noise = shaped("noise_ratio", noise_ratio, ()) * variance
    coefs = (jnp.zeros(design.values.shape[1]) for design in (rows.trend, rows.scaling))
    return as_values(Params(length_scales, variance, noise, *coefs), rows)


def _design(values: Array, n: int) -> Design:
    if values.ndim != 2 or len(values) != n:
        raise ValueError(f"A basis returned shape {values.shape}; it must return ({n}, columns).")
    return Design(as_float64(values), jnp.eye(values.shape[1]))
