"""How a parameter is declared, and the space that a level's declarations span.

Parameters are searched and sampled in standardised coordinates, and a transform maps those to the
user's units. Each transform is a pytree whose leaves are its units, so new data compiles nothing.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist
from scipy.special import ndtr, ndtri

from jaxmfgp._data.checks import finite
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math.linalg import JITTER
from jaxmfgp._math.types import Array, Values

_HYPERCUBES = 10


class Log(NamedTuple):
    """A unit of 0 switches the parameter off."""

    unit: np.ndarray

    @property
    def size(self) -> int:
        return self.unit.size

    def decode(self, coordinates: Array) -> Array:
        return self.unit * jnp.exp(coordinates).reshape(self.unit.shape)

    def encode(self, value: np.ndarray) -> np.ndarray:
        is_off = self.unit == 0
        return np.log(np.maximum((value + is_off) / (self.unit + is_off), 1e-300))


class Linear(NamedTuple):
    unit: np.ndarray

    @property
    def size(self) -> int:
        return self.unit.size

    def decode(self, coordinates: Array) -> Array:
        return self.unit * coordinates.reshape(self.unit.shape)

    def encode(self, value: np.ndarray) -> np.ndarray:
        return value / self.unit


class Whitened(NamedTuple):
    """A basis's coefficients, from those of its orthogonalised columns."""

    matrix: np.ndarray
    inverse: np.ndarray

    @property
    def size(self) -> int:
        return len(self.matrix)

    def decode(self, coordinates: Array) -> Array:
        return self.matrix @ coordinates

    def encode(self, value: np.ndarray) -> np.ndarray:
        return self.inverse @ value


class Fixed(NamedTuple):
    """No coordinate: the value is known, or the objective solves for it in closed form."""

    value: np.ndarray

    @property
    def size(self) -> int:
        return 0

    def decode(self, coordinates: Array) -> Array:
        return self.value

    def encode(self, value: np.ndarray) -> np.ndarray:
        return np.zeros(0)


Transform: TypeAlias = Log | Linear | Whitened | Fixed
# One level's, by name. JAX would sort a plain dict, and the order is that of the coordinates.
Transforms: TypeAlias = OrderedDict[str, Transform]


def decode(vector: Array, levels: Sequence[Transforms]) -> list[Values]:
    """Each level's parameters, from one vector of all their coordinates."""
    ends = np.cumsum([transform.size for level in levels for transform in level.values()])
    parts = iter(jnp.split(vector, ends[:-1]))
    return [
        {name: transform.decode(next(parts)) for name, transform in level.items()}
        for level in levels
    ]


class Prior(NamedTuple):
    """Normal in the coordinates. The median is in the user's units; a width of 0 pins an entry."""

    median: ArrayLike
    width: ArrayLike


class MappedPrior(NamedTuple):
    """Any other prior, as a function of standard normal variables, which are what is sampled.

    Attributes:
        size: how many such variables it takes.
        coordinates: from their values (particles, size) to the parameter's (particles, entries).
    """

    size: int
    coordinates: Callable[[np.ndarray], np.ndarray]


def given_or(given: Any, default: Any) -> Any:
    """The user's figure for a prior, or else the one that follows the data."""
    return default if given is None else given


def spike_and_slab(centre: float, width: float, probability: float) -> MappedPrior:
    """For the logarithm of a parameter that is log-normal with this probability, and otherwise 0.

    The map is the prior's quantile function, so the sampler passes smoothly from small values to 0.
    """

    def coordinates(normals: np.ndarray) -> np.ndarray:
        upper_tail = np.clip(ndtr(-normals) / probability, 1e-300, 1.0)
        return centre - width * ndtri(upper_tail)

    return MappedPrior(1, coordinates)


def with_tail(normals: np.ndarray, weight: float) -> np.ndarray:
    """Standard normal values, with a heavier tail on the side of the weight's sign."""
    return normals + weight * np.maximum(np.sign(weight) * normals - 0.5, 0.0) ** 2


def with_lower_tail(prior: Prior, unit: float, weight: float) -> MappedPrior | None:
    """For a variance that is searched as a logarithm of this unit, and may be next to nothing."""
    centre, width = np.log(np.asarray(prior.median) / unit), np.asarray(prior.width)

    def coordinates(normals: np.ndarray) -> np.ndarray:
        return np.maximum(centre + width * with_tail(normals, -weight), np.log(JITTER))

    return MappedPrior(1, coordinates) if weight else None


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """All that the search, the sampler, the summary and storage know of one parameter.

    Attributes:
        name: its key in `Values`, in saved files and in reports.
        label: in the summary; `{input}` and `{index}` tell its entries apart.
        is_optional: the summary then leaves it out while it is 0.
        is_variance: the summary then shows its root.
        domain: what a given or saved value must be.
        guess: a first value in the user's units, which also gives its shape.
        transform: from coordinates to the user's units.
        relative_to: the parameter whose value serves as its unit when it is encoded.
        bounds: in coordinates, as are the next two. Equal bounds pin an entry.
        starts: the plausible region, which starts fill.
        step: a fair move.
        prior: what it is averaged under.
        sampled_prior: takes the place of `prior` for the sampler, where that is not normal.
        sampled_shift: another parameter, and how far its coordinates move this one's prior.
        is_penalised: whether the penalised estimator puts its point estimate under `prior` too.
    """

    name: str
    label: str | None
    is_optional: bool = False
    is_variance: bool = False
    domain: Literal["real", "above 0", "0 or more"] = "real"
    guess: np.ndarray
    transform: Transform
    relative_to: str | None = None
    bounds: tuple[ArrayLike, ArrayLike] = (0.0, 0.0)
    starts: tuple[ArrayLike, ArrayLike] = (0.0, 0.0)
    step: ArrayLike = 1.0
    prior: Prior | None = None
    sampled_prior: MappedPrior | None = None
    sampled_shift: tuple[str, Callable[[np.ndarray], np.ndarray]] | None = None
    is_penalised: bool = False

    @property
    def entries(self) -> Sequence[int | None]:
        return range(len(self.guess)) if self.guess.ndim else [None]

    def encode(self, params: Values) -> np.ndarray:
        transform = self.transform
        if self.relative_to is not None:
            transform = Log(np.asarray(params[self.relative_to]))
        return transform.encode(np.asarray(params[self.name]))


class Penalty(NamedTuple):
    """A normal prior's negated log-density over the coordinates, less its constant."""

    mean: np.ndarray
    weight: np.ndarray  # one over the standard deviation, or 0

    def at(self, vector: Any) -> Any:
        return (((vector - self.mean) * self.weight) ** 2).sum() / 2

    def tempered(self, share: float) -> "Penalty":
        """This share of the penalty."""
        return self._replace(weight=self.weight * share**0.5)


class Box(NamedTuple):
    """Bounds, the part of them that starts fill, and a fair step along each coordinate."""

    lower: np.ndarray
    upper: np.ndarray
    start_lower: np.ndarray
    start_upper: np.ndarray
    step: np.ndarray

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        points, free = np.tile(self.lower, (count, 1)), self.lower < self.upper
        if count and free.any():
            points[:, free] = _spread(count, self.start_lower[free], self.start_upper[free], rng)
        return points


@dataclass(frozen=True, eq=False)
class Space:
    """A level's parameters, in the order of their coordinates."""

    level: LevelData
    parameters: tuple[Parameter, ...]

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.parameters)

    def __getitem__(self, name: str) -> Parameter:
        return {parameter.name: parameter for parameter in self}[name]

    def changed(self, name: str, **fields: Any) -> "Space":
        """The space with one declaration amended."""
        amended = (replace(p, **fields) if p.name == name else p for p in self)
        return Space(self.level, tuple(amended))

    @cached_property
    def transforms(self) -> Transforms:
        return OrderedDict((p.name, p.transform) for p in self)

    @property
    def guess(self) -> Values:
        return {p.name: p.guess for p in self}

    @cached_property
    def box(self) -> Box:
        lower, upper = self._flat(lambda p: p.bounds[0]), self._flat(lambda p: p.bounds[1])
        starts = self._flat(lambda p: p.starts[0]), self._flat(lambda p: p.starts[1])
        start_lower, start_upper = np.clip(starts, lower, upper)
        return Box(lower, upper, start_lower, start_upper, self._flat(lambda p: p.step))

    def normal_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each coordinate."""
        priors = {p.name: p.prior or Prior(p.guess, 0.0) for p in self}
        medians: Values = {name: np.asarray(prior.median) for name, prior in priors.items()}
        mean = self._flat(lambda p: p.encode(medians))
        return mean, self._flat(lambda p: priors[p.name].width)

    def sampled_prior(self) -> MappedPrior:
        """The prior of all the coordinates together, as the sampler takes it."""
        mean, deviation = self.normal_prior()
        mapped = [(p.sampled_prior, self.positions(p.name)) for p in self if p.sampled_prior]
        free = np.flatnonzero(deviation * self._flat(lambda p: p.sampled_prior is None))
        shifted = [
            (self.positions(p.name), self.positions(p.sampled_shift[0]), p.sampled_shift[1])
            for p in self
            if p.sampled_shift
        ]
        ends = np.cumsum([len(free), *(prior.size for prior, _ in mapped)])

        def coordinates(normals: np.ndarray) -> np.ndarray:
            points = np.tile(mean, (len(normals), 1))
            (first, *parts) = np.hsplit(normals, ends[:-1])
            points[:, free] += deviation[free] * first
            for (prior, positions), part in zip(mapped, parts, strict=True):
                points[:, positions] = prior.coordinates(part)
            for positions, of_other, shift in shifted:
                points[:, positions] += shift(points[:, of_other])
            return points

        return MappedPrior(int(ends[-1]), coordinates)

    @cached_property
    def penalty(self) -> Penalty:
        mean, deviation = self.normal_prior()
        applies = (self._flat(lambda p: p.is_penalised) > 0) & (deviation > 0)
        return Penalty(mean, applies / np.where(applies, deviation, 1.0))

    def encode(self, params: Values) -> np.ndarray:
        """The point of the box nearest to `params`."""
        return np.clip(self._flat(lambda p: p.encode(params)), *self.box.bounds)

    def at_bounds(self, vector: np.ndarray) -> tuple[tuple[int, str, int | None], ...]:
        lower, upper = self.box.bounds
        touches = (np.minimum(vector - lower, upper - vector) < 1e-6) & (lower < upper)
        names = [(p.name, entry) for p in self if p.transform.size for entry in p.entries]
        return tuple((self.level.index, *names[i]) for i in np.flatnonzero(touches))

    def checked(self, given: Callable[[str], Any], leading: tuple[int, ...] = ()) -> Values:
        """Each parameter as `given(name)` has it, once its shape and domain are checked."""
        params: Values = {}
        for p in self:
            where, shape = f"{p.name} of level {self.level.index}", leading + p.guess.shape
            value = params[p.name] = finite(where, given(p.name))
            if value.shape != shape:
                raise ValueError(
                    f"{where} has shape {value.shape}; its data and bases need {shape}."
                )
            outside = {"above 0": value <= 0, "0 or more": value < 0}
            if p.domain in outside and outside[p.domain].any():
                raise ValueError(f"{where} holds {value.min():.3g}; it must be {p.domain}.")
        return params

    def positions(self, name: str) -> np.ndarray:
        """Those of one parameter's coordinates."""
        return np.flatnonzero(self._owners == name)

    @cached_property
    def _owners(self) -> np.ndarray:
        return np.repeat([p.name for p in self], [p.transform.size for p in self])

    def _flat(self, of: Callable[[Parameter], ArrayLike]) -> np.ndarray:
        """A vector over the coordinates, from one value or array for each parameter."""
        sized = (p for p in self if p.transform.size)
        return np.concatenate([np.full(p.transform.size, of(p), float) for p in sized])


def _spread(
    count: int, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Of a few Latin hypercubes, the one whose two closest points are farthest apart.

    This is `designs.maximin_lhs` once more, since importing `scipy.stats` for it would add a
    quarter to a short script's time.
    """
    (own,), slices = rng.spawn(1), np.tile(np.arange(1, count + 1), (len(lower), 1))

    def latin_hypercube() -> np.ndarray:
        offsets = own.random((count, len(lower)))
        return (own.permuted(slices, axis=1).T - offsets) / count

    candidates = [latin_hypercube() for _ in range(_HYPERCUBES)]
    best = max(candidates, key=lambda points: pdist(points).min(initial=np.inf))
    return lower + best * (upper - lower)
