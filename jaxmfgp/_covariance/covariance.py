"""A level's covariance: the sum of its terms, and its noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.gaps import GapTerm
from jaxmfgp._covariance.inherited import Augmented, InheritedError
from jaxmfgp._covariance.linear import ExtrapolationTerm, LinearTerm
from jaxmfgp._covariance.noise import GradientNoise, Noise
from jaxmfgp._covariance.space import Parameter
from jaxmfgp._covariance.stationary import Stationary
from jaxmfgp._covariance.term import Component, LevelBelow, Term
from jaxmfgp._data.records import Record
from jaxmfgp._math.kernels import gaussian
from jaxmfgp._math.types import Array, Kernel, Points, Values, Vector


@jax.tree_util.register_static
@dataclass(frozen=True)
class Covariance(Record):
    """`terms` add up to the covariance of the level's own process; the first is `Stationary`.

    An upper level that works by nearest neighbours also has a model of the `inherited` error.
    A level with gradients has a `gradient_noise`, unless the user gave that.
    """

    terms: tuple[Term, ...]
    noise: Noise
    inherited: InheritedError | None = None
    gradient_noise: GradientNoise | None = None

    @classmethod
    def plain(cls, kernel: Kernel) -> "Covariance":
        """One kernel and a constant noise, as in the paper."""
        return cls((Stationary(kernel),), Noise())

    @property
    def stationary(self) -> Stationary:
        assert isinstance(self.terms[0], Stationary)
        return self.terms[0]

    def with_kernel(self, kernel: Kernel) -> "Covariance":
        """The same terms with this one kernel, in place of any choice among several."""
        stationary = replace(self.stationary, kernel=kernel, has_kernel_choice=False)
        return replace(self, terms=(stationary, *self.terms[1:]))

    def with_kernel_choice(self) -> "Covariance":
        """The same terms, with the kernel that the parameter `kernel_index` picks."""
        stationary = replace(self.stationary, kernel=gaussian, has_kernel_choice=True)
        return replace(self, terms=(stationary, *self.terms[1:]))

    def without_plane(self) -> "Covariance":
        return self._without(LinearTerm)

    @property
    def at_rows(self) -> "Covariance":
        """The same covariance at the rows that it is fitted to, with less to compute."""
        return self._without(ExtrapolationTerm, GapTerm)

    def _without(self, *kinds: type[Term]) -> "Covariance":
        return replace(self, terms=tuple(t for t in self.terms if not isinstance(t, kinds)))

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

    @property
    def _components(self) -> Iterator[Component]:
        return filter(None, (*self.terms, self.noise, self.inherited, self.gradient_noise))

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        for component in self._components:
            yield from component.parameters(context)

    @property
    def variances(self) -> list[str]:
        """The parameters that scale a term or a noise. The whole is proportional to them all."""
        return [name for component in self._components for name in component.variances]

    def signal_variance(self, params: Values) -> Array:
        """The typical variance of the level's own process, which rounding errors scale with."""
        names = sorted(name for term in self.terms for name in term.variances)
        return reduce(add, (params[name] for name in names))

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None = None
    ) -> Float[Array, "n m"]:
        """The covariance of each point of `a` with each point of `b`, without noise."""
        return reduce(jnp.add, (term.between(params, a, b, below) for term in self.terms))

    def with_inherited(self, params: Values, a: Augmented, b: Augmented) -> Float[Array, "n m"]:
        """Like `between`, plus rho times any error that the level inherits."""
        if self.inherited is None:
            return self.between(params, a.x, b.x)
        variances = a.variance, b.variance
        error = self.inherited.between(
            params, self.scaled(params, a.x), self.scaled(params, b.x), variances
        )
        own = self.between(params, a.x, b.x, LevelBelow((a.mean, b.mean), variances, error))
        return own + a.rho[:, None] * error * b.rho[None]

    def scaled(self, params: Values, x: Points) -> Points:
        """The inputs in length scales, in which the nearest rows are the most correlated ones."""
        return (
            self.stationary.kernel_inputs(params, x) / self.stationary.length_scales(params)[None]
        )

    def variance(self, params: Values, x: Points) -> Vector:
        """The variance at each point, without noise."""
        return sum((term.variance(params, x) for term in self.terms), jnp.zeros(x.shape[0]))
