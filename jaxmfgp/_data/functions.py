"""A level's kernel and bases: the library's by name, or the user's own, checked and recognised."""

import copy
import hashlib
import inspect
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmfgp._data.checks import finite
from jaxmfgp._data.scalars import resolve
from jaxmfgp._math import kernels
from jaxmfgp._math.bases import BASES, constant, zero
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._math.types import Array, Basis, Kernel
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.threads import float64

_SHIFTS = (-1e-7, 1e-7)  # in length scales

_ROUGH = (kernels.matern12, kernels.matern12_product)
_STEPS = (1e-3, 1e-4)  # of finite differences, in length scales


class _Probed(NamedTuple):
    """What a user's function returned for some arguments when it was passed in."""

    name: str
    arguments: tuple[np.ndarray, ...]
    values: np.ndarray

    def check(self, function: Callable[..., Any]) -> None:
        now = values_of(function, self.arguments)
        is_same_shape = now.shape == self.values.shape
        if not (is_same_shape and np.allclose(now, self.values, 1e-6, 1e-12, equal_nan=True)):
            raise ValueError(
                f"{self.name} no longer returns what it did when the model was made, so a variable "
                "that it reads has changed. Restore that variable, or give each model a function "
                "of its own, as with functools.partial(function, alpha=alpha)."
            )


@dataclass(frozen=True)
class UserFunction:
    """Equal to any other that computes the same, so that copies share their compiled programs.

    Dask and joblib send a new copy of a function with every task. The function may also read a
    global variable that changes after the fit, so each call checks it against `probed`.

    A kernel that `avoids_coincidence` is averaged over a tiny shift either way, so that autodiff
    never meets two points at the same place; see `differentiable`.
    """

    identity: Hashable
    function: Callable[..., Any] = field(compare=False)
    probed: _Probed = field(compare=False)
    avoids_coincidence: bool = False

    def __call__(self, *arguments: Any) -> Any:
        if self.avoids_coincidence:
            a, b, scales = arguments
            result = sum(self.function(a, b + s * scales[None], scales) for s in _SHIFTS) / 2
        else:
            result = self.function(*arguments)
        self.probed.check(self.function)
        return result


def as_given(function: Callable[..., Any]) -> Callable[..., Any]:
    return function.function if isinstance(function, UserFunction) else function


def evaluate(basis: Basis, x: np.ndarray) -> np.ndarray:
    if basis in BASES.values():
        return basis(x)
    return values_of(basis, [x])


def slopes_of(basis: Basis, x: np.ndarray) -> np.ndarray:
    """The derivative of each of its columns by each input, (n, d, p)."""
    if basis in (constant, zero):  # spares their compilation
        return np.zeros((*x.shape, basis(x).shape[1]))
    return values_of(jax.vmap(jax.jacfwd(lambda at: basis(at[None])[0] * 1.0)), [x]).swapaxes(1, 2)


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
    return _recognised(name, basis, _basis_probe, (x[:: -(-len(x) // 32)].copy(),))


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
    return _recognised(name, kernel, _kernel_probe, (a, b, scales))


def _recognised(
    name: str, function: Any, probe: Callable[..., Any], arguments: tuple[np.ndarray, ...]
) -> UserFunction:
    identity = _identity(function, probe, arguments[0].shape[1])
    probed = _Probed(name, arguments, values_of(function, arguments))
    if not inspect.isroutine(function):  # the copy keeps its attributes through a sweep over them
        with suppress(TypeError):
            function = copy.copy(function)
    return UserFunction(identity, function, probed)


def values_of(function: Callable[..., Any], arguments: Sequence[np.ndarray]) -> np.ndarray:
    """The function's result at once, even while JAX is tracing its caller."""
    with jax.core.eval_context(), float64():
        return np.asarray(function(*map(jnp.asarray, arguments)), dtype=float)


def _probe_arguments(width: int) -> tuple[np.ndarray, ...]:
    """Numbers of rows unlike any other size, so that a wrong axis shows."""
    rng, scales = np.random.default_rng(0), np.full(width, width**0.5)
    return rng.random((width + 2, width)), rng.random((width + 1, width)), scales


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


def _identity(function: Any, probe: Callable[..., Any], width: int) -> Hashable:
    """A digest of the operations and constants in its value and gradient, as it computes them now.

    It is traced afresh each time, since the same function may have read other values before.
    """

    def value(arguments: Any) -> Any:
        return probe(function, *arguments)

    for traced_function in (jax.value_and_grad(value), value):
        with suppress(Exception):  # a basis need not be differentiable, nor a constant an array
            with float64():
                traced = jax.make_jaxpr(traced_function)(_probe_arguments(width))
            digest = hashlib.sha256((text := str(traced)).encode())
            for array in _constants([traced]):  # the text abbreviates them
                digest.update(np.asarray(array).tobytes())
            if "callback" not in text:
                return digest.digest()
            if inspect.isroutine(function):  # a callback's Python is no part of the trace
                return digest.digest(), function
    return object()  # equal to no other, so it shares no program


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


def differentiable(kernel: Kernel, level: int, width: int) -> Kernel:
    """The kernel, in a form that autodiff can differentiate twice anywhere.

    The variance of its process's derivative is the kernel's mixed second derivative where two
    points coincide. A kernel that takes a square root of the distance may have one, and yet
    autodiff gives 0 or NaN exactly there.

    Raises:
        ValueError: its process has no derivative.
    """
    if isinstance(kernel, UserFunction):
        for form in (kernel, replace(kernel, avoids_coincidence=True)):
            variances = programs.run(_SlopeVariance(form), np.full(width, 0.5))
            by_autodiff, coarse, fine = map(float, variances)
            if fine > 0 and np.allclose([by_autodiff, coarse], fine, rtol=0.05, atol=0):
                return form
    elif kernel not in _ROUGH:
        return kernel
    name = "of your own" if isinstance(kernel, UserFunction) else kernels.name_or_function(kernel)
    raise ValueError(
        f"The kernel {name} at level {level} has a kink at zero distance, so its functions have no "
        "derivative, and gradients at this level or above it mean nothing to it. Use a smoother "
        "kernel, such as 'matern32', or drop the gradients."
    )


@dataclass(frozen=True)
class _SlopeVariance:
    """The variance of the slope along the diagonal: by autodiff, and by two finite differences."""

    kernel: Kernel

    def __call__(self, point: Array) -> tuple[Any, ...]:
        def between(s: Any, t: Any) -> Array:
            return self.kernel(point[None] + s, point[None] + t, jnp.ones_like(point))[0, 0]

        gaps = ((between(0, 0) + between(h, h) - 2 * between(0, h)) / h**2 for h in _STEPS)
        return jax.jacfwd(jax.jacfwd(between), 1)(0.0, 0.0), *gaps
