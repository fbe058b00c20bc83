"""Name a program by everything that can change it, and move it to and from the store."""

import dataclasses
import hashlib
import io
import os
import pickle
import pkgutil
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

import jaxmfgp
from jaxmfgp._runtime import machine, store

_PACKAGE = Path(jaxmfgp.__file__).parent
_LIBRARIES = ("jax", "jaxlib", "numpy", "optax")
# JAX's settings with these words in their names only concern logs and its own cache.
_IRRELEVANT = ("log", "cache")


def name_of(signature: Any, device: Any) -> str | None:
    """None if the program must not be stored, as when it holds a function of the user's."""
    if not store.is_on():
        return None
    settings = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not any(word in name for word in _IRRELEVANT)
    )
    hardware = device.id, device.device_kind, device.client.platform_version, machine.cores()
    flags = os.environ.get("XLA_FLAGS")
    with suppress(Exception):
        described = _dumps((signature, settings, hardware, flags, _installation()))
        return hashlib.sha256(described).hexdigest()
    return None


def load(name: str, device: Any) -> tuple[jax.stages.Compiled, Any] | None:
    if (content := store.read(name)) is not None:
        with suppress(Exception):  # JAX may refuse it in any way
            return _loaded(content, device)
    return None


def save(name: str, device: Any, executable: jax.stages.Compiled, result: Any) -> None:
    with suppress(Exception):  # not every backend can serialise
        _sources()  # still the ones that the name stands for
        content = _dumps((serialize_executable.serialize(executable), result))
        if jax.config.values["jax_compilation_cache_dir"]:
            # A program that came from JAX's own cache is serialised without its machine code.
            # Only running the loaded copy reveals that.
            copy, _ = _loaded(content, device)
            zeros = (np.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(copy.args_info))
            jax.block_until_ready(copy(*zeros))
        store.write(name, content)


def _loaded(content: bytes, device: Any) -> tuple[jax.stages.Compiled, Any]:
    _load_lapack()
    parts, result = _Unpickler(io.BytesIO(content)).load()
    where = {"backend": device.client, "execution_devices": [device]}
    return serialize_executable.deserialize_and_load(*parts, **where), result


@cache
def _installation() -> tuple[Any, ...]:
    digests = [hashlib.sha256(path.read_bytes()).digest() for path in _sources()]
    return digests, [*map(version, _LIBRARIES)], sys.version, machine.processor()


def _sources() -> list[Path]:
    paths = sorted(_PACKAGE.rglob("*.py"))
    if max(path.stat().st_ctime for path in paths) > jaxmfgp._IMPORTED_AT:  # noqa: SLF001
        raise OSError("The source was edited after its import, so it is not the code that runs.")
    return paths


@cache
def _load_lapack() -> None:
    """JAX does this when it lowers a LAPACK call. A loaded program would crash without it."""
    try:
        from jaxlib.lapack import prepare_lapack_call

        prepare_lapack_call("potrf_ffi", np.dtype(float))
    except (ImportError, TypeError):
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _dumps(value: Any) -> bytes:
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.fast = True  # no memo, so that equal values give equal bytes
    pickler.dump(value)
    return file.getvalue()


class _Pickler(pickle.Pickler):
    """Writes the library's own functions by name, jitted ones too, and refuses anyone else's."""

    def persistent_id(self, thing: Any) -> str | None:
        if not callable(thing):
            return None
        module = str(getattr(thing, "__module__", None))
        is_ours = module.startswith("jaxmfgp.")
        if isinstance(thing, type) or (is_ours and dataclasses.is_dataclass(thing)):
            return None
        name = f"{module}:{thing.__qualname__}"
        if is_ours and pkgutil.resolve_name(name) is thing:
            return name
        if module.startswith(("copyreg", "jaxlib", "jax._src.core", "jax._src.tree_util")):
            return None
        raise pickle.PicklingError(f"{name} is not the library's")


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> Any:
        return pkgutil.resolve_name(name)
