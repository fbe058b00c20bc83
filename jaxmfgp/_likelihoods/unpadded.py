"""The public pure functions' arguments, as the rows and parameters that `level.py` takes."""

import jax
import jax.numpy as jnp

from jaxmfgp._data.rows import Bases, Design, Rows
from jaxmfgp._math.shapes import as_float64, as_points, shaped
from jaxmfgp._math.types import Array, Moments, Params, Values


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
