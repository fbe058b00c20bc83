"""The one prediction path: points pass up a chain of conditioned levels.

A layer holds s parameter draws (one, for a plug-in level) and hands the mean and covariance of
their mixture to the layer above. With k the prior covariance between the layer's n support points
and a point, and f the trend basis there, each draw has

    mean       = rho * mean below + weights . k + trend_coefs . f
    covariance = prior - |whitener k|^2 + |restorer (k, f)|^2

The last term gives back what an unknown trend, or an inducing-point summary, leaves uncertain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmfgp._core.kernels import diagonal
from jaxmfgp._core.types import Array, Form, Params


class Passage(NamedTuple):
    """What m points leave behind in one layer: all that their covariances need."""

    x: Array  # (m, d)
    belongs: Array  # (m,); 0 for points of a lower level, which the layer only conditions
    rho: Array  # (s, m)
    deviation: Array  # (s, m), each draw's mean less the mixture's
    cross: Array  # (s, n, m)
    basis: Array  # (s, p, m)


class Layer(NamedTuple):
    form: Form
    params: Params  # with a leading axis of s
    support: Array  # (n, d)
    support_rho: Array  # (s, n)
    weights: Array  # (s, n)
    whitener: Array  # (s, n, n)
    restorer: Array  # (s, r, n + p); its last p rows are the trend's share
    anchors: tuple[Passage, ...]  # the support's `solved` passages through the layers below


class Ascent(NamedTuple):
    mean: Array
    variance: Array
    passages: tuple[Passage, ...]


def ascend(layers: Sequence[Layer], x: Array, levels: Array = None) -> Ascent:
    """Pass points up the chain. `levels` gives each point's level; the default is the top.

    Under `jit` the variance, which holds all the work quadratic in n, is dropped if unused.
    """
    mean, variance = jnp.zeros(len(x)), jnp.zeros(len(x))
    passages: tuple[Passage, ...] = ()
    for index, layer in enumerate(layers):
        form, params = layer.form, layer.params
        belongs = jnp.ones(len(x)) if levels is None else (levels >= index) * 1.0
        rho = jnp.where(belongs[None] > 0, params.scaling_coefs @ form.scaling(x).T, 1.0)
        cross, prior = _own_covariances(layer, x)
        cross, prior = cross * belongs[None, None], prior * belongs[None]
        if index:
            below = covariance(layers[:index], layer.anchors, passages)
            cross += layer.support_rho[:, :, None] * below[None] * rho[:, None, :]
        basis = form.trend(x).T * belongs[None]
        means = rho * mean[None] + params.trend_coefs @ basis
        means += jnp.einsum("sn,snm->sm", layer.weights, cross)
        mean = means.mean(0)
        basis = jnp.broadcast_to(basis, (len(rho), *basis.shape))
        passage = Passage(x, belongs, rho, means - mean[None], cross, basis)
        explained, restored = factors(layer, passage)
        variances = rho**2 * variance[None] + prior - (explained**2).sum(1) + (restored**2).sum(1)
        variance = jnp.maximum((variances + passage.deviation**2).mean(0), 0.0)
        passages += (passage,)
    return Ascent(mean, variance, passages)


def factors(layer: Layer, passage: Passage) -> tuple[Array, Array]:
    """The square roots of the variance that the layer's data explains, and of what it restores."""
    n = len(layer.support)
    restored = layer.restorer[..., :n] @ passage.cross + layer.restorer[..., n:] @ passage.basis
    return layer.whitener @ passage.cross, restored


def solved(layers: Sequence[Layer], passages: Sequence[Passage]) -> tuple[Passage, ...]:
    """Do once, for these points, the quadratic part of any covariance with them."""

    def solve(layer: Layer, passage: Passage) -> Passage:
        explained, restored = factors(layer, passage)
        cross, basis = jnp.split(layer.restorer.mT @ restored, [len(layer.support)], axis=1)
        return passage._replace(cross=cross - layer.whitener.mT @ explained, basis=basis)

    return tuple(map(solve, layers, passages))


def covariance(layers: Sequence[Layer], left: Sequence[Passage], right: Sequence[Passage]) -> Array:
    """The posterior covariance between two sets of points, of which `left` is `solved`."""
    result = jnp.zeros((len(left[0].x), len(right[0].x)))
    for layer, a, b in zip(layers, left, right, strict=True):
        own = _summed_kernel(layer, a.x, b.x) * a.belongs[:, None] * b.belongs[None, :]
        total = (a.rho.T @ b.rho) * result + own + a.deviation.T @ b.deviation
        total += jnp.einsum("sna,snb->ab", a.cross, b.cross)
        total += jnp.einsum("spa,spb->ab", a.basis, b.basis)
        result = total / len(a.rho)
    return result


def _own_covariances(layer: Layer, x: Array) -> tuple[Array, Array]:
    def one(variance: Array, length_scales: Array) -> tuple[Array, Array]:
        kernel = layer.form.kernel
        return (
            variance * kernel(layer.support, x, length_scales),
            variance * diagonal(kernel, x, length_scales),
        )

    return jax.vmap(one)(layer.params.variance, layer.params.length_scales)


def _summed_kernel(layer: Layer, a: Array, b: Array) -> Array:
    def add(total: Array, draw: Params) -> tuple[Array, None]:
        return total + draw.variance * layer.form.kernel(a, b, draw.length_scales), None

    # A scan holds one matrix at a time, whatever the number of draws.
    return jax.lax.scan(add, jnp.zeros((len(a), len(b))), layer.params)[0]
