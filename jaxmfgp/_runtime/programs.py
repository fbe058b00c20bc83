"""Compile and run the library's programs."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from jaxmfgp._runtime.precision import float64
from jaxmfgp._runtime.threads import sized_for

# The older emitters halve the compilation time.
_QUICK_TO_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_FOR_SMALL_MATRICES = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def run(function: Callable[..., Any], *arguments: Any, rows: int | None = None) -> Any:
    """Call a pure function of arrays and static records, compiled and in float64.

    One that factorises a matrix gives its `rows`, and gets the BLAS threads that suit them.
    """
    if rows is None:
        with float64():
            return compiled(function)(*arguments)
    with sized_for(rows):
        return jax.block_until_ready(compiled(function)(*arguments))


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
