"""A fork copies JAX's locks but not its threads, so the child would wait for ever."""

import os
import sys

_is_forked = False


def is_forked() -> bool:
    return _is_forked


def check_not_forked() -> None:
    if _is_forked:
        raise RuntimeError(
            "This process was forked after JAX had started, and would hang. Start workers with "
            "multiprocessing.get_context('spawn'), or with joblib; for many fits, use fit_batch."
        )


def watch() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def _after_fork() -> None:
    global _is_forked
    # JAX has no public way to ask whether it has started, short of starting it. In case the private
    # way stops working, a program of our own also counts as proof.
    witnesses = {"jax._src.xla_bridge": "_backends", "jaxmfgp._runtime.programs": "_in_memory"}
    _is_forked = any(getattr(sys.modules.get(m), name, None) for m, name in witnesses.items())
