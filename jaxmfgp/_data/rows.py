"""A level's data in the form that compiled programs take."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jaxtyping import Float

from jaxmfgp._math.derivatives import Derivatives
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


def rho_by_parent(basis: Float[Array, "n q"], coefs: Array, count: int) -> tuple[Array, ...]:
    """Rho at each row, for each of `count` parents, whose q coefficients follow each other.

    `coefs` may have a leading axis of draws, which each result then has too.
    """
    q = basis.shape[1]
    return tuple(coefs[..., k * q : (k + 1) * q] @ basis.T for k in range(count))


class Replicates(NamedTuple):
    """For rows that stand for the mean of several observations at one input."""

    counts: Vector  # 1 for padding
    scatter: Vector  # the sum of squares about each mean


class Rows(NamedTuple):
    """A level's rows, padded to a standard size so that similar levels share their programs.

    Padding has mask 0, and zeros in everything but `x`. `below` holds the posterior of each parent
    level at `x`, and `earlier` the rows' neighbours in Vecchia's likelihood.

    With `derivatives`, all but `x` has further entries for those, after the n of the values. One
    that was not observed counts as padding.
    """

    x: Float[Array, "n d"]
    z: Vector
    mask: Vector
    known_noise: Vector
    trend: Design
    scaling: Design
    below: tuple[Moments, ...] = ()
    replicates: Replicates | None = None
    earlier: "Rows | None" = None
    derivatives: Derivatives | None = None
