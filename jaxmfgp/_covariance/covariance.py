"""A level's covariance: the sum of its terms, and its noise."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._covariance import categorical
from jaxmfgp._covariance.link import Link
from jaxmfgp._covariance.noise import Noise, Roughness, VaryingNoise
from jaxmfgp._covariance.stationary import Stationary
from jaxmfgp._covariance.term import LevelBelow, Term
from jaxmfgp._covariance.warp import Warp
from jaxmfgp._math.types import Array, Kernel, Points, Values, Vector
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.space import Parameter


@jax.tree_util.register_static
@dataclass(frozen=True)
class Covariance:
    """`terms` add up to the covariance of the level's own process; the first is `Stationary`."""

    terms: tuple[Term, ...]
    noise: Noise

    @property
    def kernel(self) -> Kernel:
        stationary = self.terms[0]
        assert isinstance(stationary, Stationary)
        return stationary.kernel

    def with_kernel(self, kernel: Kernel) -> "Covariance":
        stationary, *others = self.terms
        assert isinstance(stationary, Stationary)
        return replace(self, terms=(replace(stationary, kernel=kernel), *others))

    @property
    def smooth(self) -> "Covariance":
        """Only the terms that correlate distinct points."""
        return replace(self, terms=tuple(term for term in self.terms if not term.is_white))

    @property
    def white(self) -> "Covariance":
        """Only the terms that are independent between distinct points."""
        return replace(self, terms=tuple(term for term in self.terms if term.is_white))

    def in_use(self, draws: Values) -> "Covariance":
        """The same covariance at these draws, without the work for what is off in all of them."""
        return replace(self, terms=tuple(filter(None, (term.in_use(draws) for term in self.terms))))

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        for component in (*self.terms, self.noise):
            yield from component.parameters(context)

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None = None
    ) -> Float[Array, "n m"]:
        """The covariance of each point of `a` with each point of `b`, without noise."""
        return reduce(jnp.add, (term.between(params, a, b, below) for term in self.terms))

    def variance(self, params: Values, x: Points) -> Vector:
        """The variance at each point, without noise."""
        return sum((term.variance(params, x) for term in self.terms), jnp.zeros(len(x)))


def assemble(kernel: Kernel, parameters: Collection[str] = ()) -> Covariance:
    """The plain covariance of this kernel, extended by the components that have these parameters.

    Saved files list only the parameters, so this also says how a loaded model is put together.
    """
    noise = VaryingNoise() if "noise_coefs" in parameters else Noise()
    warp = Warp() if "warps" in parameters else None
    factors = (*categorical.factors(parameters), *[Link()] * ("link" in parameters))
    terms: list[Term] = [Stationary(kernel, warp, factors)]
    if "roughness" in parameters:
        terms.append(Roughness(noise))
    return Covariance(tuple(terms), noise)
