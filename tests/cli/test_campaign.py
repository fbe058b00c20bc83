"""`jaxmfgp campaign`, with programs as solvers and with sheets."""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmfgp as mf
from jaxmfgp._cli.main import main

SOLVER = """
import json, sys
x, level = float(sys.argv[1].removeprefix("--x=")), int(sys.argv[2])
assert json.load(open("inputs.json")) == {"x": x}
print("meshing")
if x < 0.2:
    sys.exit("<b>no convergence</b>")
print(json.dumps({"<i>drag": (x - 0.6) ** 2 + 0.1 * x * (1 - level)}))
"""
PYTHON = json.dumps(sys.executable)
LEVEL = f'command = [{PYTHON}, "-S", "solver.py", "--x={{x}}", "{{level}}"]'
WING = f"""
budget = 60
goal = {{"<i>drag" = "minimize"}}
workers = 2
[bounds]
x = [0, 1]
[[levels]]
cost = 1
{LEVEL}
[[levels]]
cost = 10
{LEVEL}
"""
LAB = """
budget = 100
goal = {yield = "maximize"}
constraints = {purity = [0.9, inf]}
integer = ["hours"]
allowed = ["heat + 10 * hours <= 150"]
[bounds]
heat = [20, 90]
hours = [1, 8]
salt = ["=NaCl", "KCl"]
[[levels]]
cost = 2
"""


def test_commands_are_run_in_folders_and_reported(campaign):
    Path("solver.py").write_text(SOLVER)
    assert "Best design: x = 0." in campaign(WING, "run")
    runs = mf.Campaign.open("wing").runs
    failed = next(run for run in runs if run.status == "failed")
    assert mf.Campaign.open("wing").best().x == pytest.approx([0.6], abs=0.05)
    assert sorted(os.listdir("wing/runs")) == [f"{run.id:04}" for run in runs]
    assert {"inputs.json", "log.txt", "output.txt"} <= {*os.listdir("wing/runs/0000")}
    assert "exit status 1" in failed.message and "no convergence" in failed.message
    campaign(WING, "run")
    assert mf.Campaign.open("wing").runs == runs and "Stopped:" in campaign(WING, "status")
    campaign(WING.replace("= 10", "= 9"), "report")
    page = Path("wing/report.html").read_text()
    assert "&lt;b&gt;no convergence" in page and "<b>" not in page and "<i>" not in page
    assert page.count("<img") == 3 and "costs was [1.0, 10.0]" in page


def test_the_report_names_a_doubtful_row_by_its_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.linspace(0, 1, 14)
    z = np.where(x == x[9], 50, np.where(x < 0.1, np.nan, x**2))
    mf.Campaign("wing", bounds=[(0, 1)], budget=0).add(x, z)
    assert main(["campaign", "report", "wing"]) == 0
    assert "Row 7 of level 0 (run 9)" in Path("wing/report.html").read_text()


def one_command(command, bounds="x = [0, 1]", more=""):
    return f"budget = 3\n[bounds]\n{bounds}\n[[levels]]\ncost = 1\ncommand = {command}\n{more}"


def test_a_value_is_never_run_as_code(campaign):
    labels = ["$(touch hit)", "; touch hit", "{id}"]
    Path("solver.py").write_text("import sys; open('z', 'w').write(f'a b\\n{len(sys.argv[1])}.')")
    command = f'[{PYTHON}, "-S", "solver.py", "{{x}}"]'
    text = one_command(command, f"x = {json.dumps(labels)}", 'result = "z"')
    campaign(f'goal = "surrogate"\n{text}', "run")
    assert {run.x[0]: run.value for run in mf.Campaign.open("wing").runs} == {
        label: len(label) for label in labels
    }
    assert not [*Path().rglob("hit")]


@pytest.mark.skipif(os.name != "posix", reason="needs sh")
def test_a_timeout_ends_all_that_a_command_started(campaign):
    command = '["sh", "-c", "(sleep 1; touch late) & wait"]'
    assert "longer than 0.1 s" in campaign(
        one_command(command, more="timeout = 0.1"), "run", status=1
    )
    time.sleep(1.2)
    assert not [*Path().rglob("late")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (one_command('["sh", "-c", "echo {x}"]'), "as an argument of its own"),
        (one_command('["echo", "{y}"]'), "{y}, which is none of"),
        (one_command('"no-such-solver {x}"'), "Cannot run the command"),
        (one_command('["echo"]', more="seed = 1"), "Level 0 of wing.toml has the key 'seed'"),
        (WING.replace("budget", "bugdet"), "has the key 'bugdet'"),
        (WING + "[fit]\nkernal = 'matern52'", "no argument 'kernal'"),
        (WING.replace("= 60", "= "), "not TOML in UTF-8: Invalid value (at line 2"),
        (LAB, "use ask and tell"),
        ("budget = 9\nlevels = 2", "levels = 2; give a [[levels]]"),
        (f"path = 2024\n{WING}", "give text in quotes"),
        (WING.replace("= 60", '= "60"'), "give a number"),
        (WING.replace("cost = 10", 'cost = "10"'), "without quotes"),
        (WING.replace("workers = 2", "workers = true"), "give a whole number"),
        (one_command('["echo"]', more="timeout = 0"), "give more than 0"),
        (one_command('["echo"]', 'x = [0, 1]\nallowed = ["x <= 0.5"]'), "allowed under [bounds]"),
        (one_command('["echo"]', 'x = [1, 2]\nlog = ["x"]'), "log under [bounds]"),
        (one_command('["echo"]', more="[fit]\nbudget = 9"), "budget under [fit]"),
        (one_command('["sh", "-c", "{x}"]'), "as an argument of its own"),
        (one_command('["echo", "{x:.0f}"]'), "give it more digits"),
        (one_command('["echo", "{x:d}"]'), "cannot write"),
        (one_command('["echo", "{x:999999999}"]'), "cannot write"),
        (one_command('["echo"]', more='result = "../z"'), "not inside a run's own folder"),
        (one_command('["echo", ">", "/tmp/z"]'), "not inside a run's own folder"),
        (one_command('["echo"]', more="outputs.z = 'CL ='"), "needs one group"),
        (one_command('["echo"]', more="outputs.lift = '(.*)'"), "correct the names"),
        (one_command('["echo"]', more='templates = ["absent.in"]'), "absent.in"),
    ],
)
def test_a_wrong_file_is_refused_before_any_run(text, message, campaign):
    assert message in campaign(text, "run", status=1)
    assert not Path("wing").exists()


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx", "european.csv"])
def test_a_laboratory_fills_in_sheets(name, campaign):
    campaign(LAB, "ask", "-n", "5", "-o", name)
    campaign(LAB, "tell", name)
    sheet = (pd.read_excel if name.endswith("xlsx") else pd.read_csv)(name, dtype=object)
    assert [*sheet] == ["id", "level", "heat", "hours", "salt", "yield", "purity", "cost"]
    sheet["salt"], sheet["heat"] = (
        sheet.salt.str.replace("^=", "'=", regex=True),
        sheet.heat.astype(float).round(3),
    )
    sheet["yield"] = [0.5, "boiled over", None, "cancelled", 0.25]
    sheet["purity"], sheet["cost"] = [0.95, None, None, None, None], [3.5, None, None, None, None]
    sheet.loc[5] = [None, None, 50.5, 2, "KCl", 0.75, 0.99, None]

    def told(*flags, status=0):
        if name.endswith("xlsx"):
            sheet.to_excel(name, index=False)
        else:
            text = sheet.to_csv(index=False, sep=";" if name == "european.csv" else ",")
            Path(name).write_text(text.replace(".", ",") if ";" in text else text)
        return campaign(LAB, "tell", name, *flags, status=status)

    assert "Spent 7.5 of 100, best yield 0.75, 1 running, 1 failed" in told()
    content, runs = Path("wing/campaign.sqlite").read_bytes(), mf.Campaign.open("wing").runs
    assert [run.status[0] for run in runs] == [*"dfpcdd"] and runs[1].message == "boiled over"
    told()
    assert "may hold results" in campaign(LAB, "ask", "--retry", "1", "-o", name, status=1)
    assert "pass 0 to 1000" in campaign(LAB, "ask", "-n", "1000000000", status=1)
    assert Path("wing/campaign.sqlite").read_bytes() == content
    sheet.loc[0, "yield"] = 0.875
    assert "line 2: Run 0" in told(status=1) and "best yield 0.875" in told("--replace")
    sheet.loc[2, ["yield", "heat"]] = 0.1, 1.0
    assert "line 4: Run 2 has heat" in told(status=1)
    sheet.loc[2, "id"] = 17
    assert "line 4: The campaign has no run 17" in told(status=1)
    assert [line[:2] for line in campaign(LAB, "ask", "-n0", "--retry", "1").split()] == [
        "id",
        "2,",
        "6,",
    ]


NAMES = st.sampled_from(["id", "Level", "cost", "=a", "# b", "12", "Mach number", "é, ü", "run_id"])
LABELS = st.sampled_from(["oak", "-1e", "@home", "#3", "1,5", "007", "no data", 'a "b"', "none"])


@given(
    st.lists(NAMES, min_size=3, max_size=3, unique=True),
    st.lists(LABELS, min_size=2, max_size=3, unique=True),
    st.integers(1, 4),
)
def test_a_sheet_reads_back_whatever_its_names(names, labels, count):
    with tempfile.TemporaryDirectory() as folder:
        bounds, sheet = {names[0]: labels, names[1]: (-1, 1)}, Path(folder, "sheet.csv")
        campaign = mf.Campaign(folder, bounds=bounds, output_names=names[2], budget=9)
        assert main(["campaign", "ask", folder, "-n", str(count), "-o", str(sheet)]) == 0
        header, *rows = sheet.read_text(encoding="utf-8").splitlines()
        filled = [f"{row[:-1]}{k}.5," for k, row in enumerate(rows)]
        sheet.write_text("\n".join([header, *filled]), encoding="utf-8")
        assert main(["campaign", "tell", folder, str(sheet)]) == 0
        assert [run.value for run in campaign.runs] == [k + 0.5 for k in range(count)]


def test_a_sheet_names_its_candidates(campaign):
    Path("pool.csv").write_text("lot,size\n007,0.5\n=B2,0.7\nC,0.9\n")
    question = 'budget = 3\ncandidates = "pool.csv"\nname_column = "lot"\n[[levels]]\ncost = 1'
    campaign(question, "ask", "-n", "3", "-o", "sheet.csv")
    runs, sheet = mf.Campaign.open("wing").runs, pd.read_csv("sheet.csv", dtype=str)
    assert {(run.name, *run.x) for run in runs} == {("007", 0.5), ("=B2", 0.7), ("C", 0.9)}
    assert {*sheet.candidate} == {"007", "'=B2", "C"}


def test_candidates_and_their_costs_come_from_a_table(campaign):
    Path("pool.csv").write_text("hours,size,metal\n2,0.5,tin\n3,0.7,zinc\n4,0.9,tin\n")
    campaign('budget = 9\ncandidates = "pool.csv"\n[[levels]]\ncost = "hours"', "ask", "-n", "9")
    assert {(*run.x, run.cost) for run in mf.Campaign.open("wing").runs} == {
        (0.5, "tin", 2),
        (0.7, "zinc", 3),
        (0.9, "tin", 4),
    }
