"""Check that a kernel's process has a derivative, and that autodiff finds its variance.

That variance is the kernel's mixed second derivative where two points coincide. A kernel that takes
a square root of the distance may have one, and yet autodiff gives 0 or NaN exactly there.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmfgp._data.functions import UserFunction
from jaxmfgp._math import kernels
from jaxmfgp._math.types import Array, Kernel
from jaxmfgp._runtime import programs

_ROUGH = (kernels.matern12, kernels.matern12_product)
_STEPS = (1e-3, 1e-4)  # of finite differences, in length scales


def differentiable(kernel: Kernel, level: int, width: int) -> Kernel:
    """The kernel, in a form that autodiff can differentiate twice anywhere.

    Raises:
        ValueError: its process has no derivative.
    """
    if isinstance(kernel, UserFunction):
        for form in (kernel, replace(kernel, avoids_coincidence=True)):
            by_autodiff, coarse, fine = map(float, programs.run(_Probe(form), np.full(width, 0.5)))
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
class _Probe:
    """The variance of the slope along the diagonal: by autodiff, and by two finite differences."""

    kernel: Kernel

    def __call__(self, point: Array) -> tuple[Any, ...]:
        def between(s: Any, t: Any) -> Array:
            return self.kernel(point[None] + s, point[None] + t, jnp.ones_like(point))[0, 0]

        gaps = ((between(0, 0) + between(h, h) - 2 * between(0, h)) / h**2 for h in _STEPS)
        return jax.jacfwd(jax.jacfwd(between), 1)(0.0, 0.0), *gaps
