"""Programs as solvers: their templates and results, their changes, and their processes."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import jaxmfgp as mf
from jaxmfgp._cli import result_files, supervisor

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs sh")


def question(level, top="", bounds="x = [0, 1]"):
    """Three runs, after which no model is fitted."""
    return (
        f'budget = 3\ngoal = "surrogate"\n{top}\n[bounds]\n{bounds}\n[[levels]]\ncost = 1\n{level}'
    )


def runs():
    return mf.Campaign.open("wing").runs


def test_templates_are_filled_and_outputs_picked_from_several_commands(campaign):
    Path("case").mkdir()
    Path("case/mesh").write_text("cells: 12\n")
    Path("case/in").write_bytes(
        b"\xb5 { a ${x} {{x}} }\r\nCL = 9\r\nCL = {x:.3e} {n:03d} {wood}\r\n"
    )
    level = """
    templates = ["case/in"]
    files = ["case"]
    values = { n = 7 }
    commands = [["tr", "e", "D", "<", "case/in", ">", "polar"], "cat case/mesh"]
    outputs.lift = { file = "polar", pattern = 'CL = (\\S+)' }
    outputs.cells = 'cells: (\\d+)'
    """
    top = 'output_names = ["lift", "cells"]\nknown = { each = "lift / cells" }'
    campaign(question(level, top, 'x = [0, 1]\nwood = ["oak"]'), "run")
    for run in runs():
        lift = float(f"{run.x[0]:.3e}")
        assert run.outputs == {"lift": lift, "cells": 12, "each": lift / 12}
        filled = Path(f"wing/runs/{run.id:04}/case/in").read_bytes()
        assert filled == b"\xb5 { a ${x} {x} }\r\nCL = 9\r\nCL = %.3e 007 oak\r\n" % lift
    assert len(runs()) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = {spna}", "{spna}, which is none of"),
        ("a = {x.__class__}", "no input's name"),
        ("echo {wood}", "could run it as code"),
    ],
)
def test_a_wrong_template_is_refused(text, message, campaign):
    Path("in").write_text(text)
    text = question('templates = ["in"]\ncommand = "sh in"', bounds='x = [0, 1]\nwood = ["a;b"]')
    assert message in campaign(text, "run", status=1) and not Path("wing").exists()


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("step 1\n  0.1250D-02\n\n", [0.00125]),
        ("1d3 -2.5-103 4e-100\r\n", [1000, -2.5e-103, 4e-100]),
        ("50%\r100%\r7", 7),
        ('{\n"z": 1\n}', {"z": 1}),
        ("x" * 99 + "\n2.5", 2.5),
    ],
)
def test_a_result_is_read_from_the_end_of_its_file(text, result, tmp_path, monkeypatch):
    monkeypatch.setattr(result_files, "MOST_BYTES", 30)
    (tmp_path / "z").write_bytes(text.encode())
    assert result_files.result_in(tmp_path / "z") == result


@pytest.mark.parametrize("text", ["1,250", "********", "2027-01-02", "1" * 40])
def test_what_may_be_another_number_is_no_result(text, tmp_path, monkeypatch):
    monkeypatch.setattr(result_files, "MOST_BYTES", 30)
    (tmp_path / "z").write_text(text)
    with pytest.raises(ValueError, match="write numbers or JSON"):
        result_files.result_in(tmp_path / "z")


@pytest.mark.parametrize(("flag", "name"), [("--field", "field.dat"), ("-o", "field.m")])
def test_a_solver_writes_only_in_its_own_folder(flag, name, campaign):
    Path(name).write_text("1\n")
    Path("solver.sh").write_text('cat "$3" > old; echo "$1" > "$3"; cat "$3"')
    campaign(question(f'command = "sh solver.sh {{x}} {flag} {name}"'), "run")
    assert Path(name).read_text() == "1\n" == Path("wing/runs/0002/old").read_text()
    assert [run.value for run in runs()] == [run.x[0] for run in runs()]


LEVEL = """
templates = ["in"]
values = { cells = 40 }
command = "sh solver.sh {x}"
outputs.z = 'z (\\S+)'
"""


@pytest.mark.parametrize(
    ("old", "new", "topic"),
    [
        ("{x}", "{x} --fine", "its command"),
        ("40", "200", "its values"),
        ("'z (", "'z +(", "the pattern of z"),
        ("in", "{x} {cells} fine", "the file in"),
        ("solver.sh", "echo z 2", "the file solver.sh"),
    ],
)
def test_a_changed_solver_is_refused_until_its_old_runs_are_kept_or_discarded(
    old, new, topic, campaign
):
    Path("in").write_text("{x} {cells}")
    Path("solver.sh").write_text("echo z 1")
    campaign(text := question(LEVEL), "run")
    campaign(f"{text}outputs.y = '(.)'\ntimeout = 9", "run")  # the same solver
    text = text if Path(old).exists() and Path(old).write_text(new) else text.replace(old, new)
    assert f"has changed, in {topic}. If its 3 result" in campaign(text, "run", status=1)
    choice, status = ("keep", "done") if old == "in" else ("discard", "discarded")
    assert "Spent 3 of 3" in campaign(text, "run", "--old-runs", choice)
    campaign(text, "run")
    assert [run.status for run in runs()] == [status] * 3


def test_a_script_that_is_edited_during_a_campaign_stops_it(campaign):
    Path("solver.sh").write_text('echo 1; echo "#" >> "$0"')
    assert "has changed since" in campaign(question('command = "sh solver.sh"'), "run", status=1)
    assert mf.Campaign.open("wing").spent == 1


@pytest.mark.parametrize("script", ["no-such-program", "kill -TERM $$", "exit 1", "echo none"])
def test_a_broken_command_costs_nothing_and_may_be_mended(script, campaign):
    Path("solver.sh").write_text(script)
    text = question('command = "sh solver.sh"')
    assert "cost nothing" in campaign(text, "run", status=1)
    Path("solver.sh").write_text("echo 1")
    assert "Spent 3 of 3, 0 running, 0 failed" in campaign(text, "run")


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def are_alive(files):
    numbers = [int(file.read_text()) for file in files]
    return [psutil.pid_exists(n) and supervisor.is_alive(psutil.Process(n)) for n in numbers]


@pytest.mark.parametrize("end", ["echo 1", "wait"])
def test_nothing_outlives_its_run(end, campaign):
    Path("daemon.py").write_text(
        "import os, time\nos.setsid()\nopen('pid', 'w').write(str(os.getpid()))\ntime.sleep(60)"
    )
    start = f'("{sys.executable}" -S "{Path("daemon.py").absolute()}" &); sleep 60 &'
    Path("solver.sh").write_text(f"{start}\nuntil [ -s pid ]; do sleep 0.02; done\n{end}")
    text = question('command = "sh solver.sh"\ntimeout = 2', "workers = 3")
    campaign(text, "run", status=int(end == "wait"))
    assert are_alive(Path().rglob("pid")) == [False] * 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM", "SIGHUP", "SIGINT"])
def test_solvers_end_with_the_campaign_or_else_their_results_are_taken_up(name, campaign):
    home = Path().absolute()
    wait = f'until [ -e "{home}/go" ]; do sleep 0.02; done'
    Path("solver.sh").write_text(f'echo $$ > pid; {wait}; echo "$1" >> "{home}/made"')
    text = question('commands = ["sh solver.sh {id}", "echo {x}"]', "workers = 3")
    Path("wing.toml").write_text(text)
    reset = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    reset += "signal.signal(signal.SIGHUP, signal.SIG_DFL)"
    code = f"{reset}; from jaxmfgp._cli.main import main; main('campaign run wing.toml'.split())"
    driver = subprocess.Popen([sys.executable, "-c", code])
    until(lambda: sum(file.stat().st_size > 0 for file in home.rglob("pid")) == 3)
    driver.send_signal(getattr(signal, name))
    driver.wait(60)
    assert are_alive(home.rglob("pid")) == [name == "SIGKILL"] * 3
    Path("go").touch()
    campaign(text, "run")
    assert sorted(Path("made").read_text().split()) == ["0", "1", "2"]
    assert [run.value for run in runs()] == [run.x[0] for run in runs()]
