"""A level's solver as a program, which makes each run in a folder of its own. No shell is used."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from jaxmfgp._campaign.ledger import Run
from jaxmfgp._data.scalars import number

_INPUTS, _OUTPUT, _LOG = "inputs.json", "output.txt", "log.txt"


@dataclass(eq=False)
class Command:
    """Call it with a `Run`. As a context, it ends any programs that are still running.

    Attributes:
        words: the program and its arguments, in which `placeholder` finds the names of values.
        result: the file, in the run's folder, that holds the result.
    """

    words: list[str]
    placeholder: re.Pattern[str]
    result: str
    timeout: float | None
    runs: Path
    _running: set[subprocess.Popen[bytes]] = field(default_factory=set)

    @classmethod
    def checked(
        cls, level: dict[str, Any], inputs: list[str], home: Path, folder: Path
    ) -> "Command":
        """A word that names a file in `home` gets its full path, since runs are made elsewhere."""
        given, result = level["command"], str(level.get("result", _OUTPUT))
        words = [*map(str, given)] if isinstance(given, list) else shlex.split(str(given))
        placeholder = re.compile(rf"\{{({'|'.join(map(re.escape, [*inputs, 'id', 'level']))})\}}")
        for word in words:
            rest, has_value = placeholder.subn("", word)
            if has_value and re.search(r"[\s;|&`$()<>]", rest):
                raise ValueError(
                    f"The command has a value inside {word!r}, where a shell or an interpreter "
                    f"could run it as code; pass it as an argument of its own, or read {_INPUTS}."
                )
            if unknown := re.fullmatch(r"[\w=-]*(\{\w+\})", rest):
                raise ValueError(f"The command has {unknown[1]}, which is none of {inputs}.")
        files = {word for word in words if os.path.isfile(home / word)} - {_INPUTS, result}
        words = [str((home / word).absolute()) if word in files else word for word in words]
        if not words or not shutil.which(words[0]):
            raise ValueError(
                f"Cannot run the command {given!r}; check its program's path and mode."
            )
        timeout = number("timeout", level["timeout"]) if "timeout" in level else None
        return cls(words, placeholder, result, timeout, folder / "runs")

    def __call__(self, run: Run) -> Any:
        folder, values = self.runs / f"{run.id:04}", {"id": run.id, "level": run.level} | run.inputs
        if folder.exists():  # of an attempt that was interrupted, and may even still be writing
            folder.rename(next(p for k in count(1) if not (p := Path(f"{folder}.{k}")).exists()))
        folder.mkdir(parents=True)
        (folder / _INPUTS).write_text(json.dumps(run.inputs, indent=2))
        words = [self.placeholder.sub(lambda name: str(values[name[1]]), w) for w in self.words]
        with (folder / _OUTPUT).open("wb") as output, (folder / _LOG).open("wb") as log:
            streams: Any = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": log}
            process = subprocess.Popen(words, cwd=folder, start_new_session=True, **streams)
        self._running.add(process)
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"it took longer than {self.timeout:g} s") from None
        finally:
            _end(process)
            self._running.discard(process)
        if status:
            last = _last_line((folder / _LOG).read_text(errors="replace"))[-300:]
            raise RuntimeError(f"exit status {status} in {folder}: {last}".removesuffix(": "))
        return _result_in(folder / self.result)

    def __enter__(self) -> "Command":
        return self

    def __exit__(self, *_: object) -> None:
        for process in [*self._running]:
            _end(process)


def _end(process: subprocess.Popen[bytes]) -> None:
    """With all that it started, since a command is often a script around the real solver."""
    if process.poll() is None:
        with suppress(ProcessLookupError):
            process.kill() if sys.platform == "win32" else os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _result_in(path: Path) -> Any:
    """The whole file as JSON, or else its last line: JSON, or numbers between spaces."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    for part in (text, _last_line(text)):
        with suppress(ValueError):
            return json.loads(part)
    with suppress(ValueError):
        return [float(word) for word in _last_line(text).split() or [""]]
    raise ValueError(f"{path} ends with {_last_line(text)[-80:]!r}; write numbers or JSON there.")


def _last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2].strip()
