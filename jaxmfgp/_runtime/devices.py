"""The devices that programs run on. JAX's default device is a setting of each thread."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def devices() -> list[Any]:
    """The device that the user has made JAX's default, or else all of the default kind."""
    chosen = _default()
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def on_callers_device(function: Callable[P, T]) -> Callable[P, T]:
    """The function, for another thread to run with this thread's default device."""
    device = _default()

    def run(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.default_device(device):
            return function(*arguments, **options)

    return run


def _default() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]
