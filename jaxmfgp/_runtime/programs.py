"""Compile and run the library's programs."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from jaxmfgp._runtime.precision import float64

# The older emitters halve the compilation time.
_QUICK_TO_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# Handing a small product to another thread or library costs more than computing it.
_FOR_SMALL_MATRICES = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a pure function of arrays and static records, compiled and in float64."""
    with float64():
        return compiled(function)(*arguments)


@cache
def compiled(function: Callable[..., Any], *, small: bool = False) -> Callable[..., Any]:
    """`jax.jit` for the library's outermost calls, with the best options that XLA knows."""
    wanted = _QUICK_TO_COMPILE | (_FOR_SMALL_MATRICES if small else {})
    return jax.jit(function, compiler_options={k: v for k, v in wanted.items() if _knows(k, v)})


@cache
def _knows(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
