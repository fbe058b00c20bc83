"""Whole functions from the chain's posterior, by Matheron's rule.

A sample of a layer is its draw's mean, plus a sample of its prior, less the kriging of what that
prior sample would have shown at the support. So it needs only the terms of `chain.predict`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxmfgp._covariance import features
from jaxmfgp._covariance.features import Features
from jaxmfgp._math.types import Array, Points, Vector
from jaxmfgp._posterior import chain, predictive
from jaxmfgp._posterior.chain import Layer


class Paths(NamedTuple):
    """One layer's samples, in g groups of r. Sample i is number i // g of group i % g."""

    draws: Int[Array, " g"]
    partners: Int[Array, "g r"]  # the sample of the layer below that each is built on
    features: Features
    cross_weights: Float[Array, "g r n"]
    basis_weights: Float[Array, "g r p"]


class _Samples(NamedTuple):
    mean: Vector
    deviations: Float[Array, "samples m"]


def values(layers: Sequence[Layer], paths: Sequence[Paths], x: Points) -> Float[Array, "samples m"]:
    """In the user's units."""
    mean, deviations = _latent(layers, paths, x)
    latent, output = mean[None] + deviations, layers[-1].output
    if output is None:
        return latent
    return output.expected(latent, predictive.noise_variances(layers[-1], x).mean(0)[None])


def conditioned(
    layers: Sequence[Layer],
    paths: Sequence[Paths],
    errors: Float[Array, "g r n"],
    normals: Float[Array, "g r corrections"],
) -> tuple[Array, Array]:
    """The weights of the top layer's paths, given samples of its rows' noise."""
    layer, own = layers[-1], paths[-1]
    below = _latent(layers[:-1], paths[:-1], layer.support)
    shown = _prior(layer, own, layer.support, layer.support_rho, below) + errors

    def of_group(group: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        draw, shown, normals = group
        whitener = jnp.asarray(layer.whitener)[draw]
        cross, basis = jnp.split(normals @ jnp.asarray(layer.correction)[draw], [len(whitener)], 1)
        return cross - shown @ whitener.T @ whitener, basis

    return jax.lax.map(of_group, (own.draws, shown, normals))


def _latent(layers: Sequence[Layer], paths: Sequence[Paths], x: Points) -> _Samples:
    samples = _Samples(jnp.zeros(len(x)), jnp.zeros((1, len(x))))
    for layer, own, terms in zip(layers, paths, chain.predict(layers, x).terms, strict=True):
        deviations = _prior(layer, own, terms.x, terms.rho, samples)
        deviations += own.cross_weights @ terms.cross[own.draws]
        deviations += own.basis_weights @ terms.basis[own.draws] + terms.deviation[own.draws, None]
        samples = _Samples(jnp.asarray(terms.mean), deviations.swapaxes(0, 1).reshape(-1, len(x)))
    return samples


def _prior(
    layer: Layer, paths: Paths, x: Points, rho: Float[Array, "s m"], below: _Samples
) -> Float[Array, "g r m"]:
    inherited = below.deviations[paths.partners]
    draws = jax.tree.map(lambda leaf: jnp.asarray(leaf)[paths.draws], layer.draws)
    of_group = partial(features.evaluate, layer.form.kernel, x=x)
    # One group at a time, so that its features stay in the processor's cache.
    own = jax.lax.map(
        lambda group: of_group(*group[:2], below=group[2]),
        (draws, paths.features, below.mean[None] + inherited[:, 0]),
    )
    return jnp.asarray(rho)[paths.draws, None] * inherited + own
