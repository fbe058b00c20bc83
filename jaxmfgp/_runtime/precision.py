"""The library computes in float64, and leaves the user's setting alone."""

from typing import Any

import jax

from jaxmfgp._runtime.forks import check_not_forked


def float64() -> Any:
    """A context in which this thread computes in float64, whatever the user's setting."""
    check_not_forked()
    return jax.enable_x64(True)
