"""What a term of a level's covariance must provide.

A term is a frozen record without data, so equal terms share their compiled programs, and a file can
hold one as it is. It declares its parameters with their priors, gives its covariance and samples of
itself, and says in words what a fit found. The likelihood, prediction, leave-one-out and function
samples all call it.
"""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.space import Parameter
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.records import Record
from jaxmfgp._math.types import Array, Points, Values, Vector

# The summary mentions a finding only past this probability. It is well above a half, since some
# findings have more than a half under the priors alone.
NOTABLE = 0.8


def with_probability(probability: float) -> str:
    """What a finding's sentence adds if only this share of the draws shows it."""
    return f" (probability {probability:.0%})" if probability < 1 else ""


class LevelBelow(NamedTuple):
    """The posterior of the level below at two sets of points, for a term that depends on it."""

    means: tuple[Any, Any]
    variances: tuple[Any, Any]
    covariance: Float[Array, "n m"]


def only(parents: Sequence[LevelBelow]) -> LevelBelow | None:
    """The level below, if there is just one. No term may depend on one of several sources."""
    return parents[0] if len(parents) == 1 else None


class Component(Record):
    """Any piece of a covariance that has parameters: a term, a factor, a warp or the noise.

    Attributes:
        variances: the parameters that it is proportional to, at its level's rows. A fit solves for
            a factor common to those of all components in closed form.
    """

    variances: ClassVar[tuple[str, ...]] = ()

    def parameters(self, context: PriorContext) -> Iterable[Parameter]:
        """Its parameters, with bounds and priors that suit this level's data."""
        raise NotImplementedError

    def findings(self, level: LevelData, draws: Values) -> Iterable[str]:
        """Sentences for the summary, on whatever these draws show beyond the plain model."""
        return ()


class Term(Component):
    """One summand of the covariance of a level's own process.

    Attributes:
        is_white: whether it is independent between distinct points. The likelihood then puts it on
            the diagonal, and inducing points leave it out.
    """

    is_white: ClassVar[bool] = False

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None
    ) -> Float[Array, "n m"]:
        """The covariance of each point of `a` with each point of `b`."""
        raise NotImplementedError

    def variance(self, params: Values, x: Points) -> Vector:
        """The diagonal of `between(x, x)`."""
        raise NotImplementedError

    def draw_features(
        self, params: Values, level: LevelData, shape: tuple[int, int], rng: np.random.Generator
    ) -> Any:
        """A pytree of all that is random in prior samples; `shape` is (samples, features)."""
        raise NotImplementedError

    def samples(self, params: Values, features: Any, x: Points, below: Vector, count: int) -> Array:
        """Those `count` samples at `x`, (r, m). `below` is a sample of the level below there."""
        raise NotImplementedError

    def missed_share(self, features: Any) -> float:
        """The share of its variance that these features, stacked by group, fail to reproduce."""
        return 0.0

    def in_use(self, draws: Values) -> "Term | None":
        """The term without what is off in every draw, or None if that is all of it."""
        return self

    @property
    def depends_on_below(self) -> bool:
        """Whether the value of the level below is one of its inputs."""
        return False

    def findings_above(self, level: LevelData, upper: LevelData, draws: Values) -> Iterable[str]:
        """Like `findings`, but sentences that belong to the summary of the `upper` level."""
        return ()


class Factor(Component):
    """A correlation that multiplies the stationary kernel.

    In function samples, each of the kernel's random cosines gets a further random phase from it,
    whose differences have the factor as their characteristic function.
    """

    depends_on_below: ClassVar[bool] = False

    @property
    def columns(self) -> tuple[int, ...]:
        """The inputs that it handles in the kernel's place."""
        return ()

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None
    ) -> Float[Array, "n m"] | float:
        raise NotImplementedError

    def draw_frequencies(self, params: Values, size: int, rng: np.random.Generator) -> np.ndarray:
        """What is random in its phases for `size` cosines, in radians."""
        raise NotImplementedError

    def phases(self, frequencies: Array, x: Points, below: Vector) -> Float[Array, "m f"]:
        """Each cosine's phase at each point, in the units of `frequencies`."""
        raise NotImplementedError

    def is_off(self, draws: Values) -> bool:
        return False
