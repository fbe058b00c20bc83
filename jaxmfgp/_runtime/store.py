"""A private, bounded folder of checksummed entries. Any error counts as a missing entry.

Loading a compiled program runs its code, so a folder or file that anyone else could have written
is never read. Files are opened through the checked folder's descriptor, so it cannot be swapped.
"""

import hashlib
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

MAX_BYTES = 256 * 2**20
_UNUSABLE = (OSError, RuntimeError)  # the second, where there is no home folder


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
            checksum, content = file.read(32), file.read(MAX_BYTES)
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
