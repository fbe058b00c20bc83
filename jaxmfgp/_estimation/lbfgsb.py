"""L-BFGS-B through jaxopt. No other module imports jaxopt, which is no longer maintained."""

import importlib.util
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxmfgp._data.checks import box
from jaxmfgp._data.scalars import integer
from jaxmfgp._math.types import Array, as_float64, shaped
from jaxmfgp._runtime.lanes import Target
from jaxmfgp._runtime.machine import check_not_forked

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import jaxopt

_MAX_ITERATIONS = 500
_MAX_LINE_STEPS = 10
_STARTS_AT_ONCE = 32


def _scipy_bridge_on_numpy() -> Any:
    """A private copy of jaxopt's bridge to SciPy, which passes NumPy's arrays instead of JAX's.

    With JAX's, every process would compile a dozen conversions, and they would cost more than a
    small level's evaluations.
    """
    spec: Any = sys.modules[jaxopt.ScipyBoundedMinimize.__module__].__spec__
    bridge = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(bridge)
    vars(bridge)["jnp"] = np
    return vars(bridge.ScipyMinimize)["_run"]


class _OnHost(jaxopt.ScipyBoundedMinimize):
    _run = _scipy_bridge_on_numpy()


class Finalist(NamedTuple):
    point: np.ndarray
    scale: np.ndarray  # of a step along each coordinate
    result: Any = None  # of the target there, if it is known


class Polished(NamedTuple):
    point: np.ndarray
    cost: float
    result: Any  # all that the target returned there
    evaluations: int
    converged: bool


def polish(
    target: Target,
    finalist: Finalist,
    bounds: tuple[np.ndarray, np.ndarray],
    tolerance: float,
    origin: float,
) -> Polished:
    """Minimise until the cost is within about `tolerance` of its minimum.

    L-BFGS-B's stopping rule is relative, so it sees the cost measured from `origin`.
    """
    start, scale, known = finalist
    best, count, last_failure = Polished(start, np.inf, None, 0, False), 0, -np.inf

    def cost_and_gradient(scaled: Array) -> tuple[float, np.ndarray]:
        nonlocal best, count, last_failure
        point = np.clip(start + np.asarray(scaled) * scale, *bounds)
        is_known = known is not None and not scaled.any()
        result = known if is_known else target.at(point)
        cost, gradient = result[:2]
        count += not is_known
        if not np.isfinite([cost, *gradient]).all():
            last_failure = count
            return min(best.cost - origin, 1e20) + 1e3, 0 * start  # the line search backs off
        if cost < best.cost:
            best = Polished(point, float(cost), result, 0, False)
        return cost - origin, gradient * scale

    if (bounds[0] == bounds[1]).all():  # jaxopt cannot read SciPy's answer when nothing is free
        cost_and_gradient(0 * start)
        return best._replace(evaluations=count, converged=best.result is not None)
    solver = _OnHost(
        fun=cost_and_gradient,
        value_and_grad=True,
        jit=False,
        method="L-BFGS-B",
        maxiter=_MAX_ITERATIONS,
        options={
            "gtol": tolerance**0.5,
            "ftol": tolerance / (10 * target.rows),
            "maxls": _MAX_LINE_STEPS,
        },
    )
    # The class's `run`, since the instance's is wrapped for implicit derivatives, which is slow.
    state = _OnHost.run(solver, 0 * start, tuple((side - start) / scale for side in bounds)).state
    # A line search that fails has reached the objective's rounding noise, which is convergence too,
    # unless it was values that are not finite that stopped it on a slope.
    has_met_failure = count - last_failure <= 2 * _MAX_LINE_STEPS
    is_blocked = has_met_failure and _projected_slope(best, scale, bounds) > 10 * tolerance**0.5
    converged = int(state.iter_num) < _MAX_ITERATIONS and not is_blocked
    return best._replace(evaluations=count, converged=converged)


def _projected_slope(
    end: Polished, scale: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> float:
    """The largest entry of the scaled gradient, of those that do not push against a bound."""
    if end.result is None:
        return np.inf
    room = ((side - end.point) / scale for side in bounds)
    return float(np.abs(np.clip(-end.result[1] * scale, *room)).max())


class Optima(NamedTuple):
    """Where each start of `multistart` ended.

    Attributes:
        x: (starts, parameters), inside the bounds.
        value: the objective there.
        iterations: how many L-BFGS-B took.
        status: 0, converged; 1, out of iterations; 2, the line search found no way down, often at
            the objective's rounding noise; 3, the objective or its gradient is not finite.
    """

    x: Array
    value: Array
    iterations: Array
    status: Array


def multistart(
    objective: Callable[[Array], Array],
    starts: Array,
    *,
    bounds: Array,
    max_iterations: int = 200,
    tolerance: float = 1e-6,
) -> Optima:
    """Minimise a pure function from many starts, with `jaxopt.LBFGSB` under `vmap`.

    It composes with `jit` and `vmap`, and the objective may close over traced values. It needs
    float64 on. Each new shape takes seconds to compile, so call it under `jit` to reuse it.

    Args:
        objective: from a vector of parameters to a scalar.
        starts: (starts, parameters); those outside the bounds are moved onto them.
        bounds: one (lower, upper) pair per parameter.
        max_iterations: for each start.
        tolerance: on the largest entry of the projected gradient.

    Returns:
        `Optima`, with where each start ended.

    Raises:
        ValueError: float64 is off, a shape is wrong, or a lower bound is above its upper one.

    >>> import jax, numpy as np, jaxmfgp as mf
    >>> def two_wells(p):
    ...     return (p[0] ** 2 - 1) ** 2
    >>> with jax.enable_x64():
    ...     optima = mf.multistart(two_wells, np.array([[-0.8], [0.9]]), bounds=[(-2, 2)])
    >>> np.asarray(optima.x).round(3).tolist()
    [[-1.0], [1.0]]
    """
    check_not_forked()
    starts = as_float64(starts)
    if starts.ndim != 2 or not starts.size:
        raise ValueError(f"starts has shape {starts.shape}; pass (starts, parameters).")
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(bounds)):
        box(np.clip(bounds, -1e300, 1e300), starts.shape[1])
    bounds = shaped("bounds", bounds, (starts.shape[1], 2))
    limit = integer("max_iterations", max_iterations)
    # `sequential_vmap` sees only arguments, so what the objective closes over must become one.
    traced = jax.make_jaxpr(jax.value_and_grad(objective))(starts[0])

    # Batched LAPACK calls deadlock jaxlib 0.10: the objective's run one by one, and the solver's
    # own stay in batches too small to be threaded.
    @sequential_vmap
    def value_and_grad(x: Array, constants: Any) -> tuple[Array, ...]:
        return tuple(jax.core.eval_jaxpr(traced.jaxpr, constants, x))

    @sequential_vmap
    def run_all(starts: Array, bounds: Array, constants: Any) -> Optima:
        def one(start: Array) -> Optima:
            return _solve(value_and_grad, start, (*bounds.T,), constants, limit, tolerance)

        count = len(starts)
        chunks = -(-count // _STARTS_AT_ONCE)
        lanes = np.resize(np.arange(count), (chunks, -(-count // chunks)))
        optima = jax.lax.map(jax.vmap(one), starts[lanes])
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], optima)

    return jax.jit(run_all)(starts, bounds, [jnp.asarray(c) for c in traced.consts])


def _solve(
    value_and_grad: Callable[..., Any],
    start: Array,
    bounds: tuple[Array, ...],
    constants: Any,
    max_iterations: int,
    tolerance: float,
) -> Optima:
    def inside(x: Array) -> Any:  # jaxopt may step outside the bounds
        return value_and_grad(jnp.clip(x, *bounds), constants)

    solver = jaxopt.LBFGSB(
        inside,
        value_and_grad=True,
        maxiter=max_iterations,
        tol=tolerance,
        stop_if_linesearch_fails=True,
        implicit_diff=False,
        unroll=False,
    )
    x, state = solver.run(jnp.clip(start, *bounds), bounds)
    is_finite = jnp.isfinite(state.value) & jnp.isfinite(state.error)
    status = jnp.select(
        [~is_finite, state.error <= tolerance, state.failed_linesearch], [3, 0, 2], 1
    )
    return Optima(jnp.clip(x, *bounds), state.value, state.iter_num, status)
