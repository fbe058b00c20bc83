"""Runs the commands of one run, in a process of its own, and writes down how they ended.

It outlives a campaign that is killed, so the next start finds the result. It is run as a script in
the run's folder, and imports nothing of the package, so that it starts at once.
"""

import hashlib
import json
import os
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import psutil

JOB, STATUS = "jaxmfgp-job.json", "jaxmfgp-status.json"
OUTPUT, LOG = "output.txt", "log.txt"
_GRACE = 3.0  # seconds that a program has to tidy up, before it is killed


def mark_of(folder: Path) -> str:
    """The environment variable that all processes of the run in this folder inherit.

    It finds them even after they have left their parent and its process group.
    """
    return f"JAXMFGP_RUN_{hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:16].upper()}"


def processes_of(folder: Path, role: str | None = None) -> list[psutil.Process]:
    """Those of a run that are alive, but for this one; or only its "supervisor"."""
    mark, found = mark_of(folder), set[psutil.Process]()
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            own = process.environ().get(mark)
            if own is not None and role is None:
                found |= {process, *process.children(recursive=True)}
            elif own is not None and own == role:
                found.add(process)
    return [process for process in found if process.pid != os.getpid() and is_alive(process)]


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def end_processes(*folders: Path) -> None:
    """Ask all processes of these runs to end, and kill those that do not."""
    for end in (psutil.Process.terminate, psutil.Process.kill, psutil.Process.kill):
        if not (processes := [own for folder in folders for own in processes_of(folder)]):
            return
        for process in processes:
            with suppress(psutil.Error):
                end(process)
        deadline = time.monotonic() + _GRACE
        while any(map(is_alive, processes)) and time.monotonic() < deadline:
            time.sleep(0.01)


def _run(job: dict[str, Any]) -> dict[str, Any]:
    """The commands in turn, until one fails. Only the last one's output is the run's."""
    start, environment = time.monotonic(), os.environ | {mark_of(Path()): "solver"}
    for count, command in enumerate(job["commands"], 1):
        left = job["timeout"] and job["timeout"] - (time.monotonic() - start)
        output = command["stdout"] or (OUTPUT if count == len(job["commands"]) else LOG)
        try:
            with ExitStack() as files:
                process = subprocess.Popen(
                    command["words"],
                    stdin=files.enter_context(open(command["stdin"] or os.devnull, "rb")),
                    stdout=files.enter_context(open(output, "ab" if output == LOG else "wb")),
                    stderr=files.enter_context(open(LOG, "ab")),
                    env=environment,
                )
            if status := process.wait(left):
                return {"exit_status": status}
        except subprocess.TimeoutExpired:
            return {"timeout": job["timeout"]}
        except OSError as error:
            return {"error": str(error)}
    return {}


def main() -> None:
    job, start = json.loads(Path(JOB).read_text()), time.monotonic()
    status = _run(job) | {"seconds": time.monotonic() - start}
    end_processes(Path())
    for name in job["results"]:  # so that a power cut cannot leave a status beside half a result
        with suppress(OSError), open(name, "r+b") as file:
            os.fsync(file.fileno())
    Path(f"{STATUS}.partial").write_text(json.dumps(status))
    os.replace(f"{STATUS}.partial", STATUS)


if __name__ == "__main__":
    main()
