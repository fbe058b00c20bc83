"""The accounts and the store: ids, costs, the question, and what survives."""

import json
import math
import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from scipy.optimize import LinearConstraint

import jaxmfgp as mf
from tests.campaign.support import FIRST_DESIGN, having, unfitted
from tests.support import run_python

ROOT = Path(__file__).parents[2]
PICKS, COSTS = st.integers(0, 99), st.sampled_from([None, None, 0.0, 0.5, 1.25, 3.0])
UNPAID = ("pending", "cancelled")


class Books(RuleBasedStateMachine):
    """Each run is [status, value, cost, whether the cost was told] in a plain list.

    The first input's upper bound and the direction of the goal may change.
    """

    def __init__(self):
        super().__init__()
        self.folder, self.rows, self.budget = tempfile.mkdtemp(), [], FIRST_DESIGN + 4
        self.campaign = unfitted(self.folder, budget=self.budget)
        self.upper, self.goal, self.queued = 1.0, "minimize", []

    def teardown(self):
        shutil.rmtree(self.folder)

    def paid(self):
        return sum(cost for status, _, cost, _ in self.rows if status not in UNPAID)

    def expected_and_left(self):
        told = [cost for status, _, cost, known in self.rows if status == "done" and known and cost]
        expected, statuses = np.mean(told or [1.0]), [row[0] for row in self.rows]
        return expected, self.budget - self.paid() - expected * statuses.count("pending")

    @rule()
    def ask(self):
        if waiting := [i for i in self.queued if self.rows[i][0] == "pending"]:
            assert self.campaign.ask().id == waiting[0]
            self.queued.remove(waiting[0])
            return
        (expected, left), statuses = self.expected_and_left(), [row[0] for row in self.rows]
        needed = FIRST_DESIGN - statuses.count("pending") - statuses.count("done")
        run = self.campaign.ask()
        assert (run is None) == (needed * expected > left + 1e-9)
        if run is not None:
            assert (run.id, run.cost) == (len(self.rows), pytest.approx(expected))
            assert run.x[0] <= self.upper
            self.rows.append(["pending", None, run.cost, False])

    @precondition(lambda self: np.less(*self.expected_and_left()))
    @rule()
    def queue(self):
        run = self.campaign.queue([0.9, *[len(self.rows) / 100] * 7])
        self.queued.append(len(self.rows))
        self.rows.append(["pending", None, run.cost, False])

    @rule(value=st.sampled_from([1.5, -7.0]))
    def add(self, value):
        self.campaign.add([0.7, *[len(self.rows) / 100] * 7], value)
        self.rows.append(["done", value, 0.0, False])

    @precondition(lambda self: self.rows)
    @rule(pick=PICKS)
    def discard(self, pick):
        row = self.rows[number := pick % len(self.rows)]
        if row[0] in UNPAID:
            with pytest.raises(ValueError, match="cancel it instead"):
                self.campaign.discard(number)
        else:
            self.campaign.discard(number)
            row[0] = "discarded"

    @rule(upper=st.sampled_from([0.5, 1.0]), goal=st.sampled_from(["minimize", "maximize"]))
    def change_the_question(self, upper, goal):
        self.upper, self.goal = upper, goal
        self.reopen(0, True)

    def end(self, pick, status, value, cost, call, replace=False):
        row = self.rows[pick % len(self.rows)]
        if row[1] not in (None, value) and not replace:
            with pytest.raises(ValueError, match="replace=True"):
                call(pick % len(self.rows))
        else:
            call(pick % len(self.rows))
            if row[0] != "discarded" or replace:
                row[:] = [status, value, *(row[2:] if cost is None else (cost, True))]

    @precondition(lambda self: self.rows)
    @rule(pick=PICKS, value=st.sampled_from([1.5, -2.0, None]), cost=COSTS, replace=st.booleans())
    def tell(self, pick, value, cost, replace):
        def call(number):
            self.campaign.tell(number, value or math.nan, cost=cost, replace=replace)

        self.end(pick, "done" if value else "failed", value, cost, call, replace)

    @precondition(lambda self: self.rows)
    @rule(pick=PICKS, cost=COSTS)
    def fail(self, pick, cost):
        self.end(pick, "failed", None, cost, lambda i: self.campaign.fail(i, "no mesh", cost=cost))

    @precondition(lambda self: self.rows)
    @rule(pick=PICKS)
    def cancel(self, pick):
        self.end(pick, "cancelled", None, None, self.campaign.cancel)

    @rule(more=st.sampled_from([0, 0, 5]), restates=st.booleans())
    def reopen(self, more, restates):
        self.budget += more
        question = {"bounds": [(0, self.upper), *[(0, 1)] * 7], "goal": self.goal}
        reopened = partial(unfitted, **question) if restates else mf.Campaign.open
        self.campaign = reopened(self.folder, budget=self.budget)

    @invariant()
    def agrees(self):
        runs = self.campaign.runs
        assert [[r.status, r.value, r.cost, r.is_cost_known] for r in runs] == self.rows
        assert [run.id for run in runs] == [*range(len(runs))]
        assert self.campaign.spent == pytest.approx(self.paid())
        assert [run.is_allowed for run in runs] == [run.x[0] <= self.upper for run in runs]
        values = [run.value for run in runs if run.status == "done" and run.is_allowed]
        best = (min if self.goal == "minimize" else max)(values, default=None)
        assert (
            f"best z {best:g}," in str(self.campaign)
            if values
            else "best" not in str(self.campaign)
        )


TestBooks = Books.TestCase
TestBooks.settings = settings(stateful_step_count=30)

RUNNER = """
import os, sys, time
from tests.campaign.support import unfitted

def solver(run):
    with open(sys.argv[1] + ".log", "a") as log:
        log.write(f"{run.id}\\n")
    time.sleep(0.03)
    return run.x.sum()

campaign = unfitted(sys.argv[1])
campaign.add([0.5] * 8, 4.0, cost=1)
print(flush=True)
sys.stdin.read()
campaign.run(solver, workers=2, pass_run=True, progress=False)
"""


def started(path, count=1):
    """Processes that each run the campaign, from the same moment on."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", RUNNER, str(path)]
    processes = [subprocess.Popen(command, cwd=ROOT, **pipes) for _ in range(count)]
    for process in processes:
        with process.stdout:
            process.stdout.readline()
    for process in processes:
        process.stdin.close()
    return processes


def calls(path):
    log = path.with_suffix(".log")
    return [*map(int, log.read_text().split())] if log.exists() else []


def assert_finished(path):
    runs = mf.Campaign.open(path).runs
    assert [(run.id, run.status) for run in runs] == [(i, "done") for i in range(FIRST_DESIGN)]
    assert all(run.value == pytest.approx(run.x.sum()) for run in runs)
    assert len({run.x.tobytes() for run in runs}) == FIRST_DESIGN


def test_a_killed_script_goes_on_and_repeats_only_what_was_under_way(tmp_path):
    path, rng, repeats = tmp_path / "wing", random.Random(0), 0
    for _ in range(3):
        before, (process,) = len(calls(path)), started(path)
        while len(calls(path)) < before + 3 and process.poll() is None:
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.1))
        process.kill()
        process.wait()
        pending = {run.id for run in having(mf.Campaign.open(path), "pending")}
        assert len(pending) <= 2
        repeats += len(pending)
    assert started(path)[0].wait() == 0
    assert_finished(path)
    assert repeats and FIRST_DESIGN - 1 <= len(calls(path)) <= FIRST_DESIGN - 1 + repeats
    unfitted(path).run(lambda x: pytest.fail("a finished campaign made a run"))


@pytest.mark.slow
def test_three_processes_share_one_campaign(tmp_path):
    assert [process.wait() for process in started(tmp_path / "wing", 3)] == [0, 0, 0]
    assert_finished(tmp_path / "wing")
    assert [file.name for file in (tmp_path / "wing").iterdir()] == ["campaign.sqlite"]
    assert sorted(calls(tmp_path / "wing")) == [*range(1, FIRST_DESIGN)]


def test_a_run_that_a_person_asked_for_waits_for_that_person(tmp_path):
    mine = unfitted(tmp_path).ask()
    (campaign := unfitted(tmp_path)).run(np.sum, progress=False)
    assert having(campaign, "pending") == [mine] and campaign.spent == FIRST_DESIGN - 1


def test_status_needs_no_jax(tmp_path):
    unfitted(tmp_path).tell(unfitted(tmp_path).ask(), 0.25)
    output = run_python(f"""
        import sys
        from jaxmfgp._cli.main import main
        main(["campaign", "status", {str(tmp_path)!r}])
        assert not {{"jax", "pandas", "scipy"}} & {{*sys.modules}}
    """)
    assert f"Spent 1 of {FIRST_DESIGN}, best z 0.25, 0 running, 0 failed." in output


def test_a_full_disk_is_reported_and_loses_nothing(tmp_path):
    campaign = unfitted(tmp_path)
    runs = [campaign.ask() for _ in range(3)]
    campaign.tell(runs[0], 1.0)
    database = campaign._store._db
    database.execute("PRAGMA max_page_count = 1")  # SQLite's own quota: the file may not grow
    with pytest.raises(OSError, match=r"disk is full.*free some space"):
        campaign.fail(runs[1], "a long message" * 1000)
    assert campaign.runs == mf.Campaign.open(tmp_path).runs
    assert [run.status for run in campaign.runs] == ["done", "pending", "pending"]
    database.execute("PRAGMA max_page_count = 1000")
    campaign.fail(runs[1], "a long message" * 1000)
    assert mf.Campaign.open(tmp_path).runs[1].status == "failed"


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: b"budget = 400\n" * 99,
        lambda content: content.replace(b"0.125", b"0.725"),
        lambda content: content[:4096] + bytes(4096) + content[8192:],
        lambda content: content.replace(b"jmfg", b"gpkg"),
    ],
)
def test_a_damaged_file_is_refused_and_left_as_it_is(damage, tmp_path):
    unfitted(tmp_path).add(np.random.default_rng(0).random((40, 8)), np.full(40, 0.125))
    file = tmp_path / "campaign.sqlite"
    file.write_bytes(content := damage(file.read_bytes()))
    for reopened in (mf.Campaign.open, unfitted):
        with pytest.raises(ValueError, match=r"is not a campaign, or is damaged.*restore a copy"):
            reopened(tmp_path)
    assert file.read_bytes() == content


def test_the_file_is_as_the_manual_says_and_a_newer_one_is_refused(tmp_path):
    unfitted(tmp_path).tell(unfitted(tmp_path).ask(), 0.25)
    with closing(sqlite3.connect(tmp_path / "campaign.sqlite")) as database:
        first, asked, told = (
            json.loads(e) for (e,) in database.execute("SELECT event FROM events")
        )
        assert (first["budget"], first["statement"]["outputs"]) == (FIRST_DESIGN, ["z"])
        assert (asked["new"]["id"], told["ended"]["outputs"]) == (0, {"z": 0.25})
        assert database.execute("PRAGMA user_version").fetchone() == (2,)
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(ValueError, match="upgrade jaxmfgp"):
        mf.Campaign.open(tmp_path)


def test_opening_where_there_is_no_campaign_creates_nothing(tmp_path):
    with pytest.raises(FileNotFoundError, match="holds no campaign"):
        mf.Campaign.open(tmp_path)
    assert not [*tmp_path.iterdir()]


def test_unknown_runs_and_unusable_results_change_nothing():
    campaign, other = unfitted(), unfitted(seed=1)
    run = campaign.ask()
    for wrong, message in [(1, "ids are 0 to 0"), (-1, "no run"), (other.ask(), "another")]:
        with pytest.raises(ValueError, match=message):
            campaign.tell(wrong, 1.0)
    for value in ([1, 2], "high", {"drag": 1.0}, 1j, False, np.True_, {"z": False}):
        with pytest.raises(ValueError, match="The result"):
            campaign.tell(run, value)
    with pytest.raises(ValueError, match="cost is -1"):
        campaign.tell(run, 1.0, cost=-1)
    assert campaign.runs == (run,)


WING = {
    "bounds": {"span": (1, 2), "ribs": (2, 9), "wood": ["oak", "ash"], "reynolds": (1e4, 1e7)},
    "integer": "ribs",
    "log": ["reynolds"],
    "costs": (1, 20),
    "goal": {"drag": "minimize"},
    "constraints": {"lift": (1, None)},
    "allowed": LinearConstraint([[1, 0.1, 0, 0]], ub=2.5),
    "priors": mf.Priors(noise_sd=0.1),
    "noise": [0, "estimate"],
    "budget": 400,
}


def test_the_same_question_in_other_words_goes_on_with_the_same_runs(tmp_path):
    whole = mf.Campaign(**WING)
    mf.Campaign(tmp_path, **WING).ask()
    reworded = {"log": 3, "costs": np.array([1.0, 20]), "goal": "minimize", "output": "drag"}
    mf.Campaign(tmp_path, **WING | reworded | {"preset": "search", "budget": 500}).ask()
    (reopened := mf.Campaign.open(tmp_path)).ask()
    assert reopened.runs == tuple(whole.ask() for _ in range(3)) and reopened.budget == 500


@pytest.mark.parametrize(
    "change",
    [
        {"bounds": WING["bounds"] | {"span": (1, 3)}},
        {"costs": (1, 30)},
        {"goal": {"drag": "maximize"}},
        {"constraints": {"lift": (2, None)}},
        {"log": None},
        {"allowed": None},
        {"kernel": "matern52"},
        {"trend": lambda x: x[:, :1]},
        {"seed": 1},
    ],
)
def test_a_changed_question_is_printed_once_and_keeps_the_runs(change, tmp_path, capsys):
    (old := mf.Campaign(tmp_path, **WING)).tell(old.ask(), {"drag": 1.0, "lift": 1.5})
    runs = old.runs
    for _ in range(2):
        assert mf.Campaign(tmp_path, **WING | change).runs == runs
    (line,) = capsys.readouterr().err.splitlines()
    topic = next(iter(change)).replace("bounds", "the range of span")
    assert line.startswith(f"The question has changed: {topic} was")


def test_functions_are_passed_again_and_recognised(tmp_path, capsys):
    functions = {"allowed": lambda x: x[:, 0] < 0.5, "costs": lambda x: 0.5 + x[:, 1] / 4}
    run = unfitted(tmp_path, **functions).ask()
    assert run.x[0] < 0.5 and run.cost == 0.5 + run.x[1] / 4
    mf.Campaign.open(tmp_path).tell(run, 1.0)
    with pytest.raises(ValueError, match=r"allowed and costs .* pass it again"):
        mf.Campaign.open(tmp_path).ask()
    with pytest.raises(ValueError, match="campaign's costs had code"):
        mf.Campaign.open(tmp_path, allowed=functions["allowed"])
    for name, other in [("allowed", lambda x: x[:, 0] < 0.7), ("costs", lambda x: 1 + x[:, 1])]:
        mf.Campaign.open(tmp_path, **functions | {name: other})
        assert f"{name} gives other values" in capsys.readouterr().err
    for name in ("bugdet", "goal"):
        with pytest.raises(TypeError, match=f"takes no '{name}'"):
            mf.Campaign.open(tmp_path, **functions | {name: 500})
    assert mf.Campaign.open(tmp_path, **functions).ask().id == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": None}, "Say where to look"),
        ({"budget": -1}, "budget is -1"),
        ({"log": "wood"}, "log has wood"),
        ({"bounds": WING["bounds"] | {"reynolds": (0, 1)}}, "log has reynolds"),
        ({"goal": "minimize"}, "must all name their outputs"),
        ({"costs": np.ones(50)}, "one for each level"),
        ({"costs": [np.ones(50), 2]}, "one cost for each candidate"),
        ({"kernel": "smooth"}, "kernel of level 0"),
        ({"noise": [0, 0, 0]}, "noise has 3 entries"),
        ({"method": "coupled"}, "use method='recursive'"),
        ({"input_names": ["a", "b"]}, "4 inputs, but 2 names"),
    ],
)
def test_a_wrong_question_is_refused_before_anything_is_written(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        mf.Campaign(tmp_path / "wing", **WING | arguments)
    assert not [*tmp_path.iterdir()]


def test_results_are_matched_by_name_and_may_lack_outputs():
    campaign = mf.Campaign(**WING)
    run = campaign.ask()
    assert isinstance(run.inputs["ribs"], int) and run.x[2] in ("oak", "ash")
    for value, message in [([1, 2], "output_names="), ({"drag": 1, "lfit": 2}, "has lfit")]:
        with pytest.raises(ValueError, match=message):
            campaign.tell(run, value)
    campaign.tell(run, {"Lift": 2})
    np.testing.assert_equal(campaign.runs[0].value, [np.nan, 2])
    campaign.tell(run, {"drag": 0.5})
    campaign.runs[0].outputs.clear()
    assert campaign.runs[0].value.tolist() == [0.5, 2]
    campaign.tell(run, {"lift": 2, "steps": np.int64(40), "drag": np.float32(0.5)})
    assert campaign.runs[0].further_outputs == {"steps": 40}
    assert campaign.runs[0].value.tolist() == [0.5, 2]


def test_added_rows_are_matched_by_name_and_added_once(tmp_path):
    x = pd.DataFrame({"wood": ["ash", "oak"], "reynolds": 1e5, "ribs": [3, 4], "span": 1.5})
    z = pd.DataFrame({"lift": [1.0, np.nan], "drag": [0.1, np.nan]})
    for _ in range(2):
        campaign = mf.Campaign(tmp_path, **WING)
        campaign.add(x, z, level=[0, 1], cost=[2, 3])
        campaign.add(x.iloc[0].to_dict(), {"drag": 0.2, "lift": 1.1})
        campaign.tell(0, {"drag": 0.3, "lift": 1.0}, replace=True)
    assert [(run.level, run.status, run.cost) for run in campaign.runs] == [
        (0, "done", 2),
        (1, "failed", 3),
        (1, "done", 0),
    ]
    assert campaign.runs[2].x.tolist() == [1.5, 3, "ash", 1e5] and campaign.spent == 5
    for wrong, message in [(x.assign(reynolds=[1, 0]), "Row 1 .* reynolds"), (x[:1], "indexes")]:
        with pytest.raises(ValueError, match=message):
            campaign.add(wrong, z + 1)
    assert len(pd.DataFrame(campaign.runs)) == 3


def test_a_commit_is_synchronised_with_its_folder(tmp_path):
    assert unfitted(tmp_path)._store._db.execute("PRAGMA synchronous").fetchone() == (3,)


def test_true_and_false_are_results_only_of_a_flag():
    limits = {"converged": (1, None), "stress": (None, 200)}
    campaign = unfitted(goal={"mass": "minimize"}, constraints=limits)
    campaign.tell(run := campaign.ask(), {"mass": 3, "converged": False, "stress": 9})
    assert campaign.runs[0].outputs["converged"] == 0
    with pytest.raises(ValueError, match="stress is False"):
        campaign.tell(run, {"mass": 3, "converged": False, "stress": False}, replace=True)
