"""Keep compiled programs on disk, so that a later process neither traces nor compiles them.

A program is named by everything that can change it. The store is a private, bounded folder of
checksummed entries, and any error counts as a missing entry.

Loading a compiled program runs its code, so a folder or file that anyone else could have written
is never read. Files are opened through the checked folder's descriptor, so it cannot be swapped.
"""

import dataclasses
import hashlib
import io
import os
import pickle
import pkgutil
import secrets
import stat
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

import jaxmfgp
from jaxmfgp._runtime import machine

_PACKAGE = Path(jaxmfgp.__file__).parent
_LIBRARIES = ("jax", "jaxlib", "numpy", "optax")
# JAX's settings with these words in their names only concern logs and its own cache.
_IRRELEVANT = ("log", "cache")

MAX_BYTES = 256 * 2**20
_UNUSABLE = (OSError, RuntimeError)  # the second, where there is no home folder


def name_of(signature: Any, device: Any) -> str | None:
    """None if the program must not be stored, as when it holds a function of the user's."""
    if not is_on():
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
    if (content := read(name)) is not None:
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
        write(name, content)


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


def cache_folder() -> Path:
    given = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (given if given.is_absolute() else Path.home() / ".cache") / "jaxmfgp"


def is_on() -> bool:
    # Without POSIX owners and modes, the folder cannot be shown to be private.
    return os.environ.get("JAXMFGP_NO_CACHE", "") in ("", "0") and hasattr(os, "geteuid")


def is_safe_to_load(folder: Path) -> bool:
    """Whether only the user can have written the entries of a folder that another library reads.

    That library opens them by path, so nobody else may be able to replace a parent either.
    """
    if not hasattr(os, "geteuid"):
        return True
    own, user = folder.stat(), os.geteuid()
    # Others cannot reach an entry's own permissions through a folder that is closed to them.
    forbidden = 0o022 if own.st_mode & 0o011 else 0
    entries = []
    for entry in folder.iterdir():
        with suppress(FileNotFoundError):
            entries.append(entry.lstat())
    parents = (parent.stat().st_mode for parent in folder.parents)
    return (
        own.st_uid == user
        and not own.st_mode & 0o022
        and all(e.st_uid == user and not e.st_mode & forbidden for e in entries)
        and not any(mode & stat.S_IWOTH and not mode & stat.S_ISVTX for mode in parents)
    )


def read(name: str) -> bytes | None:
    with suppress(*_UNUSABLE), _folder() as folder:
        with open(name, "rb", opener=partial(_private, folder=folder)) as file:
            size = min(os.fstat(file.fileno()).st_size, MAX_BYTES)  # `read` allocates that much
            checksum, content = file.read(32), file.read(size)
        if checksum == _checksum(name, content):
            with suppress(OSError):
                os.utime(name, dir_fd=folder)  # the least recently used go first
            return content
    return None


def write(name: str, content: bytes) -> None:
    partly = f"{secrets.token_hex(8)}.partial"
    with suppress(*_UNUSABLE), _folder() as folder:
        try:
            with open(partly, "xb", opener=partial(_private, folder=folder)) as file:
                file.write(_checksum(name, content) + content)
            os.replace(partly, name, src_dir_fd=folder, dst_dir_fd=folder)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(partly, dir_fd=folder)
        _trim(folder)


@contextmanager
def _folder() -> Iterator[int]:
    path = cache_folder() / "programs"
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.mkdir(mode=0o700, exist_ok=True)
    descriptor = _private(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _private(path: str | Path, flags: int, folder: int | None = None) -> int:
    """Open a file or folder that is the user's alone, and no link to another."""
    descriptor = os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600, dir_fd=folder)
    status = os.fstat(descriptor)
    if status.st_uid != os.geteuid() or status.st_mode & 0o077:
        os.close(descriptor)
        raise PermissionError(f"{path} is not private")
    return descriptor


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _trim(folder: int) -> None:
    entries = []
    for name in os.listdir(folder):
        with suppress(FileNotFoundError):  # another process may be trimming too
            status = os.stat(name, dir_fd=folder, follow_symlinks=False)
            entries.append((status.st_mtime, status.st_size, name))
    total = 0
    for _, size, name in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            with suppress(OSError):
                os.unlink(name, dir_fd=folder)


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> None:
    """Switch on JAX's persistent cache for the whole process, for quick programs too.

    The library stores its own programs without this. It adds yours, and fits with a kernel or
    basis of your own.

    Loading a compiled program runs its code. So if anyone else could have written to the directory,
    this warns and changes nothing. A remote one, such as `gs://bucket`, cannot be checked.

    Args:
        directory: where to keep the programs; it is safe to delete. The default is the one that JAX
            is already set to use, or else `jaxmfgp` in `$XDG_CACHE_HOME` or `~/.cache`.

    Raises:
        OSError: the directory cannot be made.
    """
    folder = str(directory or jax.config.values["jax_compilation_cache_dir"] or cache_folder())
    if "://" not in folder:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = os.path.realpath(folder)  # a link could be redirected after the check
        if not is_safe_to_load(Path(folder)):
            warnings.warn(
                f"Other users can write to {folder} or its files, and cached programs are code, so "
                "the compilation cache was not enabled. Delete that folder, or pass one that is "
                "yours alone (chmod 700).",
                stacklevel=2,
            )
            return
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
