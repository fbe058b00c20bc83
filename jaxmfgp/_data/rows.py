"""A level's data in the form that compiled programs take."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jaxtyping import Float

from jaxmfgp._math.types import Array, Basis, Moments, Vector


@jax.tree_util.register_static
@dataclass(frozen=True)
class Bases:
    """The bases of a level's trend and of its rho. They are static: each choice compiles once."""

    trend: Basis
    scaling: Basis


class Design(NamedTuple):
    """A basis at some rows, and a matrix that makes its columns orthogonal and of unit size."""

    values: Float[Array, "n p"]
    whitener: Float[Array, "p p"]

    @property
    def white(self) -> Float[Array, "n p"]:
        return self.values @ self.whitener


class Replicates(NamedTuple):
    """For rows that stand for the mean of several observations at one input."""

    counts: Vector  # 1 for padding
    scatter: Vector  # the sum of squares about each mean


class Rows(NamedTuple):
    """A level's rows, padded to a standard size so that similar levels share their programs.

    Padding has mask 0, and zeros in everything but `x`. `below` is the posterior of the level below
    at `x`, and `earlier` holds the rows' neighbours in Vecchia's likelihood.
    """

    x: Float[Array, "n d"]
    z: Vector
    mask: Vector
    known_noise: Vector
    trend: Design
    scaling: Design
    below: Moments | None = None
    replicates: Replicates | None = None
    earlier: "Rows | None" = None
