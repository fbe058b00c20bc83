"""The one prediction path: points pass up a chain of conditioned levels.

A layer holds s parameter draws (one, for a plug-in level) and hands the mean and covariance of
their mixture to the layer above. With k the prior covariance between the layer's n support points
and a point, and f the trend basis there, each draw has

    mean       = rho * mean below + weights . k + trend_coefs . f
    covariance = prior - |whitener k|^2 + |correction (k, f)|^2

The last term gives back what an unknown trend, or an inducing-point summary, leaves uncertain.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxmfgp._covariance import noise
from jaxmfgp._covariance import stationary as process
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Array, Form, Points, Scalar, Values


class Terms(NamedTuple):
    """All that one layer needs to know of m points, to give any covariance with them."""

    x: Float[Array, "m d"]
    belongs: Float[Array, " m"]  # 0 for points of a lower level, which the layer only conditions
    rho: Float[Array, "s m"]
    deviation: Float[Array, "s m"]  # each draw's mean less the mixture's
    cross: Float[Array, "s n m"]  # k
    basis: Float[Array, "s p m"]  # f
    mean: Float[Array, " m"] | None = None  # the layer's, for a nonlinear link above it
    variance: Float[Array, " m"] | None = None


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
    output: OutputTransform | None = None  # the layer models the outputs after it
    known_noise: Scalar | float = 0.0  # of a new observation
    inputs: Float[Array, " d"] | None = None  # 0 for those that the level lacks


class Marginals(NamedTuple):
    mean: Float[Array, " m"]
    variance: Float[Array, " m"]
    terms: tuple[Terms, ...]  # one for each layer so far
    draw_variances: Float[Array, "s m"]


def predict(
    layers: Sequence[Layer], x: Float[Array, "m d"], levels: Int[Array, " m"] | None = None
) -> Marginals:
    """Pass points up the chain. `levels` gives each point's level; the default is the top.

    Under `jit` the variance, which holds all the work quadratic in n, is dropped if unused.
    """
    marginals = Marginals(jnp.zeros(len(x)), jnp.zeros(len(x)), (), jnp.zeros((1, len(x))))
    for index, layer in enumerate(layers):
        belongs = jnp.ones(len(x)) if levels is None else (levels >= index).astype(float)
        marginals = _next_marginals(layer, layers[:index], marginals, x, belongs)
    return marginals


def _next_marginals(
    layer: Layer, lower: Sequence[Layer], below: Marginals, x: Points, belongs: Array
) -> Marginals:
    form, draws = layer.form, layer.draws
    x = x if layer.inputs is None else x * layer.inputs[None]
    rho = jnp.where(belongs[None] > 0, draws["scaling_coefs"] @ form.scaling(x).T, 1.0)
    basis = form.trend(x).T * belongs[None]
    inherited = covariance(lower, layer.support_terms, below.terms) if lower else None
    own_cross = _own_covariance(
        layer, layer.support, x, layer.support_terms, below.terms, inherited
    )
    cross = jax.vmap(own_cross)(draws) * belongs[None, None]
    if inherited is not None:
        cross += layer.support_rho[:, :, None] * inherited[None] * rho[:, None, :]

    means = rho * below.mean[None] + draws["trend_coefs"] @ basis
    means += jnp.einsum("sn,snm->sm", layer.weights, cross)
    mean = means.mean(0)
    basis = jnp.broadcast_to(basis, (len(rho), *basis.shape))
    terms = Terms(x, belongs, rho, means - mean[None], cross, basis)

    own = jax.vmap(partial(_own_variance, form, x))(draws) * belongs[None]
    explained, added = factors(layer, terms)
    variances = rho**2 * below.variance[None] + own - (explained**2).sum(1) + (added**2).sum(1)
    variance = jnp.maximum((variances + terms.deviation**2).mean(0), 0.0)
    terms = terms._replace(mean=mean, variance=variance)
    return Marginals(mean, variance, (*below.terms, terms), jnp.maximum(variances, 0.0))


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
    result = jnp.zeros_like(left[0].x @ right[0].x.T)  # under `shard_map` it varies as they do
    for index, (layer, a, b) in enumerate(zip(layers, left, right, strict=True)):
        of_draw = _own_covariance(layer, a.x, b.x, left[:index], right[:index], result)
        own = _summed(of_draw, layer.draws, result) * a.belongs[:, None] * b.belongs[None, :]
        total = (a.rho.T @ b.rho) * result + own + a.deviation.T @ b.deviation
        total += jnp.einsum("sna,snb->ab", a.cross, b.cross)
        total += jnp.einsum("spa,spb->ab", a.basis, b.basis)
        result = total / len(a.rho)
    return result


def _own_covariance(
    layer: Layer,
    a: Points,
    b: Points,
    below_a: Sequence[Terms],
    below_b: Sequence[Terms],
    below_between: Array | None,
) -> Callable[[Values], Float[Array, "a b"]]:
    """The prior covariance that the layer adds, as a function of a draw."""

    def of_draw(draw: Values) -> Array:
        own = process.covariance(layer.form.kernel, draw, a, b)
        if "link" in draw and below_a:
            at_a, at_b = below_a[-1], below_b[-1]
            moments: Any = (at_a.mean, at_b.mean), (at_a.variance, at_b.variance), below_between
            own *= process.link(draw, process.Differences.of(*moments))
        if "roughness" in draw:
            own += noise.coincide(a, b) * noise.roughness(draw, a)[:, None]
        return own

    return of_draw


def _own_variance(form: Form, x: Points, draw: Values) -> Array:
    return process.variance(form.kernel, draw, x) + noise.roughness(draw, x)


def _summed(of_draw: Callable[[Values], Array], draws: Values, like: Array) -> Array:
    # A scan holds one matrix at a time, whatever the number of draws.
    zero = jnp.zeros_like(like)
    return jax.lax.scan(lambda sum, draw: (sum + of_draw(draw), None), zero, draws)[0]
