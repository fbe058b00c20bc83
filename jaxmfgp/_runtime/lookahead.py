"""Compile on another core the programs that a computation will soon need."""

import contextlib
import threading
from collections.abc import Iterator
from contextvars import ContextVar

import jax

from jaxmfgp._runtime.machine import cores


class _Helper(threading.Thread):
    def __init__(self, plan: Iterator[object]) -> None:
        super().__init__(name="jaxmfgp-lookahead")
        self.plan, self.is_wanted = plan, True
        self.device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(self) -> None:
        # Whatever fails here fails again, and is raised, where the program is really needed.
        with contextlib.suppress(Exception), jax.default_device(self.device):
            for _ in self.plan:
                if not self.is_wanted:
                    break


_helper: ContextVar[_Helper | None] = ContextVar("lookahead", default=None)


@contextlib.contextmanager
def expecting(plan: Iterator[object]) -> Iterator[None]:
    """Each step of `plan` prepares a program. It runs only if the block has to compile one."""
    helper = _Helper(plan)
    token = _helper.set(helper)
    try:
        yield
    finally:
        _helper.reset(token)
        helper.is_wanted = False


def begin() -> None:
    helper = _helper.get()
    if helper is not None and helper.ident is None and cores() > 1:
        helper.start()
