"""The samples as one callable pytree."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmfgp._data.columns import encoded
from jaxmfgp._data.names import Names
from jaxmfgp._math.types import Array, as_float64
from jaxmfgp._posterior import paths
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._posterior.old_pickles import upgraded_level, upgraded_paths
from jaxmfgp._posterior.paths import Paths

_TRACED_ROWS = 256


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    count: int
    names: Names = field(hash=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class FunctionSamples:
    """Functions drawn from a posterior, by `Model.sample_functions`.

    Call it on points (rows, d) for their values (n, rows), with a last axis for several outputs.
    A point has the same value in every call. Time is linear in the rows, and memory is bounded.

    It is a pytree. Under `jit`, `grad` and `vmap` it needs float64 on, takes categories as codes,
    and also takes one point (d,).
    """

    _parts: tuple[tuple[Chain, tuple[Paths, ...]], ...]
    _layout: Layout
    _loadings: Array | None = None  # of a field, (parts, m)
    _offsets: Array | None = None  # of a field, (n, m)

    def __call__(self, x: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in (x, *jax.tree.leaves(self))):
            return self._traced(as_float64(x))
        level = len(self._parts[0][0]) - 1
        points = encoded("x", x, self._layout.names, self._width, level)
        parts = [in_chunks(_by_row, chain, points, drawn)[0] for chain, drawn in self._parts]
        return self._mixed(np.stack(parts, -1).swapaxes(0, 1))

    def __getstate__(self) -> dict[str, Any]:
        return jax.device_get(vars(self))  # a JAX array would come back as float32

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = []
        for old_chain, old_paths in state["_parts"]:
            chain = tuple(map(upgraded_level, old_chain))
            parts.append((chain, tuple(map(upgraded_paths, old_paths, chain))))
        vars(self).update(state, _parts=tuple(parts))

    def __len__(self) -> int:
        return self._layout.count

    def __repr__(self) -> str:
        names = ", ".join(map(self._layout.names.of_input, range(self._width)))
        return (
            f"<{len(self)} function(s) of {names}, drawn from level {len(self._parts[0][0]) - 1}>"
        )

    @property
    def _width(self) -> int:
        return self._parts[0][0][0].support.shape[1]

    @jax.jit
    def _traced(self, x: Array) -> Array:
        if x.shape[-1:] != (d := self._width,) or x.ndim > 2:
            raise ValueError(f"x has shape {x.shape}; pass (n, {d}), or ({d},) for one point.")
        rows = x.reshape(-1, d)
        count = rows.shape[0]  # symbolic under `jax.export`, which rules out `len` and slices
        size = min(count, _TRACED_ROWS) if isinstance(count, int) else _TRACED_ROWS
        chunks = rows[jnp.arange((count + size - 1) // size * size) % count].reshape(-1, size, d)

        @jax.checkpoint  # so that a gradient's memory is bounded too
        def of_chunk(chunk: Array) -> Array:
            return jnp.stack([_by_row(chain, chunk, drawn)[0] for chain, drawn in self._parts], -1)

        parts = jax.lax.map(of_chunk, chunks)
        result = self._mixed(parts.reshape(-1, *parts.shape[2:])[jnp.arange(count)].swapaxes(0, 1))
        return result if x.ndim == 2 else result[:, 0]

    def _mixed(self, parts: Array) -> Array:
        parts = parts[: len(self)]
        if self._loadings is not None and self._offsets is not None:
            return parts @ self._loadings + self._offsets[:, None]
        return parts if len(self._parts) > 1 else parts[..., 0]


def _by_row(chain: Chain, x: Array, drawn: Sequence[Paths]) -> tuple[Array]:
    return (paths.values(chain, drawn, x).T,)
