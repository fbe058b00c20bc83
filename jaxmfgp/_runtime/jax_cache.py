"""JAX's own persistent cache, for the programs that the library's store does not keep."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxmfgp._runtime.store import cache_folder


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> None:
    """Switch on JAX's persistent cache for the whole process, for quick programs too.

    The library stores its own programs without this. It adds yours, and fits with a kernel or
    basis of your own. The default directory is the one that JAX is already set to use, or else
    `jaxmfgp` in `$XDG_CACHE_HOME` or `~/.cache`. It is safe to delete.
    """
    folder = str(directory or jax.config.values["jax_compilation_cache_dir"] or cache_folder())
    if "://" not in folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
