"""A level's kernel and bases: the library's by name, or the user's own, checked and recognised."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmfgp._checks.arrays import finite
from jaxmfgp._checks.scalars import resolve
from jaxmfgp._math.bases import BASES
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._math.types import Basis, Kernel
from jaxmfgp._runtime.precision import float64


@dataclass(frozen=True)
class UserFunction:
    """Equal to any other that computes the same, so that copies share their compiled programs.

    Dask and joblib send a new copy of a function with every task.
    """

    identity: Hashable
    function: Callable[..., Any] = field(compare=False)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def as_given(function: Callable[..., Any]) -> Callable[..., Any]:
    return function.function if isinstance(function, UserFunction) else function


def evaluate(basis: Basis, x: np.ndarray) -> np.ndarray:
    if basis in BASES.values():
        return basis(x)
    with float64():
        return np.asarray(basis(jnp.asarray(x)), dtype=float)


def checked_basis(role: str, where: str, option: Any, x: np.ndarray) -> Basis:
    basis, name = resolve(f"{role} of {where}", option, BASES), f"The {role} basis of {where}"
    if basis in BASES.values():
        return basis
    values = finite(name, evaluate(basis, x))
    if values.ndim != 2 or len(values) != len(x):
        raise ValueError(
            f"{name} returned shape {values.shape}; it must return ({len(x)}, columns)."
        )
    _result_shape(name, basis, x[:3])
    return UserFunction(_identity(basis, _basis_probe, x.shape[1]), basis)


def checked_kernel(where: str, option: Any, width: int) -> Kernel:
    kernel, name = resolve(f"kernel of {where}", option, KERNELS), f"The kernel of {where}"
    if kernel in KERNELS.values():
        return kernel
    a, b, scales = _probe_arguments(width)
    if (shape := _result_shape(name, kernel, a, b, scales)) != (len(a), len(b)):
        raise ValueError(
            f"{name} returned shape {shape} for {len(a)} and {len(b)} points; "
            "kernel(a, b, length_scales) must return (len(a), len(b))."
        )
    return UserFunction(_identity(kernel, _kernel_probe, width), kernel)


def _probe_arguments(width: int) -> tuple[np.ndarray, ...]:
    """Numbers of rows unlike any other size, so that a wrong axis shows."""
    return np.ones((width + 2, width)), np.ones((width + 1, width)), np.ones(width)


def _result_shape(name: str, function: Any, *arguments: np.ndarray) -> tuple[int, ...]:
    try:
        with float64():
            return jax.eval_shape(lambda *a: jnp.asarray(function(*a)), *arguments).shape
    except TypeError as error:
        raise ValueError(
            f"{name} cannot be traced ({str(error).splitlines()[0]}); write it with jax.numpy, "
            "with the signature that the reference gives."
        ) from error


def _kernel_probe(kernel: Kernel, a: Any, b: Any, scales: Any) -> Any:
    return kernel(a, b, scales).sum() + kernel(a, a, scales).sum()


def _basis_probe(basis: Basis, a: Any, *_: Any) -> Any:
    return jnp.asarray(basis(a), float).sum()


@lru_cache(maxsize=16)
def _identity(function: Any, probe: Callable[..., Any], width: int) -> Hashable:
    """A digest of the operations and constants in its value and gradient; failing that, itself."""
    slope = jax.value_and_grad(lambda arguments: probe(function, *arguments))
    try:
        with float64():
            traced = jax.make_jaxpr(slope)(_probe_arguments(width))
        digest = hashlib.sha256(str(traced).encode())
        for constant in _constants([traced]):  # the text abbreviates them
            digest.update(np.asarray(constant).tobytes())
    except Exception:  # a basis need not be differentiable, nor a constant a NumPy array
        return function
    # A callback's Python is no part of the trace.
    return function if "callback" in str(traced) else digest.digest()


def _constants(things: Sequence[Any]) -> Iterator[Any]:
    for thing in things:
        if isinstance(thing, ClosedJaxpr):
            yield from thing.consts
            thing = thing.jaxpr
        if isinstance(thing, Jaxpr):
            parts = [(*step.invars, *step.params.values()) for step in thing.eqns]
            yield from _constants([*parts, tuple(thing.outvars)])
        elif isinstance(thing, tuple):
            yield from _constants(thing)
        elif isinstance(thing, Literal):
            yield thing.val
