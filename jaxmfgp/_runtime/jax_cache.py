"""JAX's own persistent cache, for the programs that the library's store does not keep."""

import os
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxmfgp._runtime.store import cache_folder, is_safe_to_load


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
