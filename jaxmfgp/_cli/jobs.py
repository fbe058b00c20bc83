"""Make a run of a level's programs in a folder of its own, or take up one that was left there."""

import json
import os
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from jaxmfgp._campaign.ledger import Run
from jaxmfgp._campaign.runner import NotMadeError, Outcome
from jaxmfgp._cli import supervisor
from jaxmfgp._cli.result_files import end_of, last_line
from jaxmfgp._cli.solver_commands import LevelSolver
from jaxmfgp._cli.supervisor import JOB, LOG, STATUS

# Exit statuses that say nothing about a run's point. A shell could not find or start a program, or
# somebody sent a hang-up, an interruption or a request to end, directly or through a shell.
_NOT_STARTED = (126, 127)
_INTERRUPTED = (-1, -2, -15, 129, 130, 143)


@dataclass(eq=False)
class Jobs:
    """Call it with a `Run`. As a context, it ends any programs that are still running."""

    solver: LevelSolver
    runs: Path
    _running: set[Path] = field(default_factory=set)
    _is_closed: bool = False
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __call__(self, run: Run) -> Outcome:
        folder = self.runs / f"{run.id:04}"
        self._running.add(folder)
        status = self._left_in(folder, run) or self._made(folder, run)
        self._running.discard(folder)
        try:
            return Outcome(self._result(folder, status), None, status["seconds"])
        except (ValueError, OSError, RuntimeError) as error:
            return Outcome(None, error, status["seconds"])

    def __enter__(self) -> "Jobs":
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._is_closed = True
        supervisor.end_processes(*self._running)

    def _left_in(self, folder: Path, run: Run) -> dict[str, Any] | None:
        """The status of this very run, if a campaign that was killed had started it."""
        job = _json_in(folder / JOB)
        if (job.get("solver"), job.get("inputs")) != (self.solver.identity, run.inputs):
            return None
        for process in supervisor.processes_of(folder, "supervisor"):
            while supervisor.is_alive(process):
                time.sleep(0.1)
        status = _json_in(folder / STATUS)
        return None if "error" in status or status.get("exit_status") in _INTERRUPTED else status

    def _made(self, folder: Path, run: Run) -> dict[str, Any]:
        try:
            with self._lock:
                process = self._started(folder, run)
        except OSError as error:
            raise NotMadeError(f"cannot prepare {folder}: {error}") from None
        process.wait()
        if status := _json_in(folder / STATUS):
            return status
        supervisor.end_processes(folder)
        return {"error": "it was killed", "seconds": 0.0}

    def _started(self, folder: Path, run: Run) -> subprocess.Popen[bytes]:
        solver = self.solver
        if self._is_closed:
            raise NotMadeError("the campaign has stopped")
        if name := solver.changed_file():
            raise NotMadeError(f"{name} has changed since the campaign started")
        if folder.exists():  # of an attempt that was interrupted
            supervisor.end_processes(folder)
            folder.rename(next(p for k in count(1) if not (p := Path(f"{folder}.{k}")).exists()))
        folder.mkdir(parents=True)
        job = {"commands": solver.prepare(run, folder), "timeout": solver.timeout}
        about = {"results": solver.results, "inputs": run.inputs, "solver": solver.identity}
        (folder / JOB).write_text(json.dumps(job | about, indent=2))
        with (folder / LOG).open("ab") as log:
            return subprocess.Popen(
                [sys.executable, "-P", os.path.abspath(supervisor.__file__)],
                cwd=folder,
                env=os.environ | {supervisor.mark_of(folder): "supervisor"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def _result(self, folder: Path, status: dict[str, Any]) -> Any:
        if "error" in status:
            raise NotMadeError(f"{status['error']}, in {folder}")
        if "timeout" in status:
            raise TimeoutError(f"it took longer than {status['timeout']:g} s")
        if number := status.get("exit_status"):
            kind = NotMadeError if number in (*_NOT_STARTED, *_INTERRUPTED) else RuntimeError
            last = last_line(end_of(folder / LOG))[-300:]
            raise kind(f"exit status {number} in {folder}: {last}".removesuffix(": "))
        return self.solver.read(folder)


def _json_in(path: Path) -> dict[str, Any]:
    """Empty if it was never written, or only in part."""
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, ValueError):
        return {}
