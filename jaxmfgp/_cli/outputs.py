"""The one rule for the files that commands write.

A command replaces a file only if it wrote that file itself, and nobody has edited it since. To
know, it keeps a digest of each in the user's state folder.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Output:
    """A file that a command is to write.

    Attributes:
        force: whether the user has said to replace whatever is there.
        is_in_own_folder: whether it has its fixed name in a campaign's or a study's folder. It is
            then taken for the command's own even where no digest was kept.
    """

    path: str
    command: str
    force: bool = False
    is_in_own_folder: bool = False

    def checked(self, *sources: str | None) -> "Output":
        """Before the work, so that neither it nor a file is lost. The command reads `sources`."""
        path = self.path
        if os.path.isdir(path) or not Path(path).parent.is_dir():
            raise ValueError(f"Cannot write {path}; name a file in a folder that exists.")
        if os.path.exists(path) and any(s and os.path.samefile(s, path) for s in sources):
            raise ValueError(f"{path} is also an input; choose another --output.")
        if self.force or not os.path.isfile(path) or not os.path.getsize(path):
            return self
        if not os.path.isfile(self._record):
            if self.is_in_own_folder:
                return self
            reason = f"'jaxmfgp {self.command}' did not write it"
        elif self._record.read_text() != digest_of(path):
            reason = "it has been edited"
        else:
            return self
        raise ValueError(
            f"{path} exists, and may hold results, since {reason}; name another file, or pass "
            "--force to replace it."
        )

    @contextmanager
    def writing(self) -> Iterator[str]:
        """Gives the path. It is checked again, since the work may have taken a while."""
        yield self.checked().path
        self.note_as_written()

    def note_as_written(self) -> None:
        if os.path.isfile(self.path):
            with suppress(OSError):  # without a record, the next call asks for --force
                self._record.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._record.write_text(digest_of(self.path))

    @property
    def _record(self) -> Path:
        state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        key = os.fsencode(f"{self.command} {os.path.realpath(self.path)}")
        return Path(state, "jaxmfgp", hashlib.sha256(key).hexdigest())

    def __str__(self) -> str:
        return self.path


def digest_of(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
