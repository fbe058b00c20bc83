"""Compile on the other cores the programs that a computation will soon need."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

from jaxmfgp._runtime.devices import on_callers_device
from jaxmfgp._runtime.machine import cores


class _Helper(threading.Thread):
    def __init__(self, plan: Iterator[object]) -> None:
        super().__init__(target=on_callers_device(self._prepare), name="jaxmfgp-lookahead")
        self.plan, self.is_wanted = plan, True

    def _prepare(self) -> None:
        # Whatever fails here fails again, and is raised, where the program is really needed.
        with contextlib.suppress(Exception, KeyboardInterrupt):
            for _ in self.plan:
                if not self.is_wanted:
                    break


_helpers: ContextVar[Sequence[_Helper]] = ContextVar("lookahead", default=())


@contextlib.contextmanager
def expecting(*plans: Iterator[object]) -> Iterator[None]:
    """Each step of a plan prepares a program. They run only if the block has to compile one."""
    helpers = [_Helper(plan) for plan in plans]
    token = _helpers.set(helpers)
    try:
        yield
    finally:
        _helpers.reset(token)
        for helper in helpers:
            helper.is_wanted = False


def begin() -> None:
    for helper in _helpers.get():
        if helper.ident is None and cores() > 1:
            helper.start()
