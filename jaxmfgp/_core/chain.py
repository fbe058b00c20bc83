"""The one prediction path: points pass up a chain of conditioned levels.

A layer holds s parameter draws (one, for a plug-in level) and hands the mean and covariance of
their mixture to the layer above. With k the prior covariance between the layer's n support points
and a point, and f the trend basis there, each draw has

    mean       = rho * mean below + weights . k + trend_coefs . f
    covariance = prior - |whitener k|^2 + |correction (k, f)|^2

The last term gives back what an unknown trend, or an inducing-point summary, leaves uncertain.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxmfgp._core import process
from jaxmfgp._core.types import Array, Form, Points, Values


class Terms(NamedTuple):
    """All that one layer needs to know of m points, to give any covariance with them."""

    x: Float[Array, "m d"]
    belongs: Float[Array, " m"]  # 0 for points of a lower level, which the layer only conditions
    rho: Float[Array, "s m"]
    deviation: Float[Array, "s m"]  # each draw's mean less the mixture's
    cross: Float[Array, "s n m"]  # k
    basis: Float[Array, "s p m"]  # f


Passage = Terms  # the name in pickled posteriors


class Layer(NamedTuple):
    """A level, conditioned on its data. Pickles hold these fields by position."""

    form: Form
    draws: Values  # with a leading axis of s
    support: Float[Array, "n d"]
    support_rho: Float[Array, "s n"]
    weights: Float[Array, "s n"]
    whitener: Float[Array, "s n n"]
    correction: Float[Array, "s r n+p"]  # its last p rows are the trend's share
    support_terms: tuple[Terms, ...]  # the support's `solved` terms in the layers below


class Marginals(NamedTuple):
    mean: Float[Array, " m"]
    variance: Float[Array, " m"]
    terms: tuple[Terms, ...]  # one for each layer so far


def predict(
    layers: Sequence[Layer], x: Float[Array, "m d"], levels: Int[Array, " m"] | None = None
) -> Marginals:
    """Pass points up the chain. `levels` gives each point's level; the default is the top.

    Under `jit` the variance, which holds all the work quadratic in n, is dropped if unused.
    """
    marginals = Marginals(jnp.zeros(len(x)), jnp.zeros(len(x)), ())
    for index, layer in enumerate(layers):
        belongs = jnp.ones(len(x)) if levels is None else (levels >= index) * 1.0
        marginals = _next_marginals(layer, layers[:index], marginals, x, belongs)
    return marginals


def _next_marginals(
    layer: Layer, lower: Sequence[Layer], below: Marginals, x: Points, belongs: Array
) -> Marginals:
    form, draws = layer.form, layer.draws
    rho = jnp.where(belongs[None] > 0, draws["scaling_coefs"] @ form.scaling(x).T, 1.0)
    basis = form.trend(x).T * belongs[None]
    cross = jax.vmap(lambda draw: process.covariance(form.kernel, draw, layer.support, x))(draws)
    cross *= belongs[None, None]
    if lower:
        inherited = covariance(lower, layer.support_terms, below.terms)
        cross += layer.support_rho[:, :, None] * inherited[None] * rho[:, None, :]

    means = rho * below.mean[None] + draws["trend_coefs"] @ basis
    means += jnp.einsum("sn,snm->sm", layer.weights, cross)
    mean = means.mean(0)
    basis = jnp.broadcast_to(basis, (len(rho), *basis.shape))
    terms = Terms(x, belongs, rho, means - mean[None], cross, basis)

    own = jax.vmap(partial(process.variance, form.kernel, x=x))(draws) * belongs[None]
    explained, added = factors(layer, terms)
    variances = rho**2 * below.variance[None] + own - (explained**2).sum(1) + (added**2).sum(1)
    variance = jnp.maximum((variances + terms.deviation**2).mean(0), 0.0)
    return Marginals(mean, variance, (*below.terms, terms))


def factors(layer: Layer, terms: Terms) -> tuple[Float[Array, "s n m"], Float[Array, "s r m"]]:
    """The square roots of the variance that the layer's data explains, and of the correction."""
    n = len(layer.support)
    added = layer.correction[..., :n] @ terms.cross + layer.correction[..., n:] @ terms.basis
    return layer.whitener @ terms.cross, added


def solved(layers: Sequence[Layer], terms: Sequence[Terms]) -> tuple[Terms, ...]:
    """Do once, for these points, the quadratic part of any covariance with them."""

    def solve(layer: Layer, own: Terms) -> Terms:
        explained, added = factors(layer, own)
        cross, basis = jnp.split(layer.correction.mT @ added, [len(layer.support)], axis=1)
        return own._replace(cross=cross - layer.whitener.mT @ explained, basis=basis)

    return tuple(map(solve, layers, terms))


def covariance(
    layers: Sequence[Layer], left: Sequence[Terms], right: Sequence[Terms]
) -> Float[Array, "a b"]:
    """The posterior covariance between two sets of points, of which `left` is `solved`."""
    result = jnp.zeros((len(left[0].x), len(right[0].x)))
    for layer, a, b in zip(layers, left, right, strict=True):
        own = _summed_over_draws(layer, a.x, b.x) * a.belongs[:, None] * b.belongs[None, :]
        total = (a.rho.T @ b.rho) * result + own + a.deviation.T @ b.deviation
        total += jnp.einsum("sna,snb->ab", a.cross, b.cross)
        total += jnp.einsum("spa,spb->ab", a.basis, b.basis)
        result = total / len(a.rho)
    return result


def _summed_over_draws(layer: Layer, a: Points, b: Points) -> Float[Array, "a b"]:
    def add(total: jax.Array, draw: Values) -> tuple[jax.Array, None]:
        return total + process.covariance(layer.form.kernel, draw, a, b), None

    # A scan holds one matrix at a time, whatever the number of draws.
    return jax.lax.scan(add, jnp.zeros((len(a), len(b))), layer.draws)[0]
