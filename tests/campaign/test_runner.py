"""Solvers on threads, processes and a cluster, and all the ways in which they fail."""

import contextlib
import hashlib
import multiprocessing
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxmfgp as mf
from jaxmfgp._campaign import time_limits
from jaxmfgp._campaign.planning import Planner
from jaxmfgp._campaign.runner import submitting_to
from tests.campaign.support import FIRST_DESIGN, crash, having, unfitted


def assert_summed(campaign):
    assert [run.value for run in campaign.runs] == [run.x.sum() for run in campaign.runs]
    assert campaign.spent == FIRST_DESIGN


@pytest.mark.parametrize("has_executor", [False, True])
def test_a_free_worker_does_not_wait_for_a_slow_one(has_executor):
    campaign, is_last, three = unfitted(), threading.Event(), threading.Barrier(3)

    def solver(run):
        if run.id < 3:
            three.wait(60)
        if run.id == FIRST_DESIGN - 1:
            is_last.set()
        assert run.id or is_last.wait(60)
        assert len(having(campaign, "pending")) <= 3
        return run.x.sum()

    with ThreadPoolExecutor(3) as executor:
        where = {"executor": executor} if has_executor else {"workers": 3}
        campaign.run(solver, pass_run=True, progress=False, **where)
    assert_summed(campaign)


def test_on_fresh_processes_and_on_a_dask_cluster():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        (campaign := unfitted()).run(np.sum, executor=executor, timeout=60, progress=False)
    assert_summed(campaign)
    options = {
        "processes": False,
        "dashboard_address": None,
        "protocol": "tcp",
        "host": "127.0.0.1",
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        for executor in (client, client.get_executor()):
            (campaign := unfitted()).run(lambda x: x.sum(), executor=executor, progress=False)
            assert_summed(campaign)
        submit = submitting_to(client.get_executor())
        first, second = submit(os.urandom, 8), submit(os.urandom, 8)
        assert first.result() != second.result()


def test_each_kind_of_failure_is_recorded_and_the_campaign_goes_on(capsys):
    campaign, released = unfitted(budget=FIRST_DESIGN + 7), threading.Event()
    faults = {
        1: lambda: 1 / 0,
        3: lambda: np.nan,
        5: lambda: released.wait(60),
        7: lambda: "converged",
        9: lambda: None,
        11: lambda: exit(3),
        13: lambda: 1e300,
    }
    campaign.run(lambda run: faults.get(run.id, run.x.sum)(), timeout=1, pass_run=True)
    released.set()
    messages = {run.id: run.message for run in having(campaign, "failed")}
    assert [*messages] == [*faults] and len(having(campaign, "done")) == FIRST_DESIGN
    assert messages[1] == "ZeroDivisionError: division by zero"
    assert messages[5] == "TimeoutError: it took longer than 1 s"
    assert "not a finite number" in messages[3] and "'converged'" in messages[7]
    lines = capsys.readouterr().err.splitlines()
    best = min(run.value for run in having(campaign, "done"))
    assert len(lines) == len(campaign.runs)
    assert lines[-1].endswith(f"[spent 53 of 53, best z {best:.6g}, 0 running, 7 failed]")


def test_a_solver_that_always_fails_stops_the_campaign_and_costs_nothing():
    campaign = unfitted(budget=FIRST_DESIGN + 5)
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"0 failed 5 time.*KeyError: 'licence'") as caught:
            campaign.run(lambda x: {}["licence"], progress=False)
        assert isinstance(caught.value.__cause__, KeyError) and campaign.spent == 0
    assert len({run.x.tobytes() for run in campaign.runs}) == 10  # in case the points were at fault
    again = campaign.retry(2)
    assert (again.id, again.inputs) == (10, campaign.runs[2].inputs)
    campaign.add(np.random.default_rng(0).random((5, 8)), [np.nan] * 5, cost=1)
    campaign.run(np.sum, progress=False)
    assert (
        campaign.runs[10].value == again.x.sum() and len(having(campaign, "done")) == FIRST_DESIGN
    )
    with pytest.raises(ValueError, match="cannot pay for run 0 again"):
        campaign.retry(0)


@pytest.mark.parametrize(
    ("fault", "calls", "spent"),
    [
        (lambda: mistyped, 1, 3),  # noqa: F821
        (lambda: __import__("no_such_solver"), 1, 3),
        (lambda: {}["licence"], 10, 3),
        (lambda: np.nan, 10, 13),
    ],
)
def test_a_solver_that_breaks_later_is_paid_only_if_it_ran(fault, calls, spent):
    campaign = unfitted(budget=2 * FIRST_DESIGN)
    with pytest.raises(RuntimeError, match=f"failed {calls} time"):
        campaign.run(lambda run: fault() if run.id > 2 else 1.0, pass_run=True, progress=False)
    assert (len(campaign.runs), campaign.spent) == (3 + calls, spent)


def test_a_broken_pool_and_a_lost_worker_cost_nothing():
    campaign = unfitted()
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor,
        pytest.raises(RuntimeError, match="BrokenProcessPool"),
    ):
        campaign.run(crash, executor=executor, progress=False)
    assert {run.status for run in campaign.runs} == {"cancelled"}

    class Losing(ThreadPoolExecutor):
        def submit(self, call, run):
            return super().submit(call if run.id != 3 else lambda _: 1 / 0, run)

    with Losing(1) as executor:
        (campaign := unfitted()).run(np.sum, executor=executor, progress=False)
    assert campaign.runs[3].status == "cancelled" and len(having(campaign, "done")) == FIRST_DESIGN


def test_an_error_in_choosing_lets_the_running_solvers_finish(monkeypatch):
    campaign, has_failed, choose = unfitted(), threading.Event(), Planner.choose

    def choose_twice(self, snapshot, **options):
        if len(snapshot.runs) == 2:
            has_failed.set()
            raise ValueError("no model")
        return choose(self, snapshot, **options)

    monkeypatch.setattr(Planner, "choose", choose_twice)
    with pytest.raises(ValueError, match="no model"):
        campaign.run(lambda x: [has_failed.wait(60), time.sleep(0.1), 1.0][-1], workers=3)
    assert [run.status for run in campaign.runs] == ["done", "done"]


@pytest.mark.parametrize("number", ["SIGTERM", "SIGHUP"])
def test_a_schedulers_signal_acts_as_ctrl_c_does(number):
    campaign, number = unfitted(), getattr(signal, number)
    before = signal.signal(number, signal.SIG_DFL)
    with pytest.raises(KeyboardInterrupt):
        campaign.run(lambda x: signal.raise_signal(number))
    assert signal.signal(number, before) == signal.SIG_DFL and campaign.runs[0].status == "pending"


def sleeping(file):
    time.sleep(0.7)
    file.touch()


def looping(file):
    end = time.monotonic() + 0.7
    while time.monotonic() < end:
        with contextlib.suppress(Exception):
            sum(range(100))
    file.touch()


def waiting_for_a_program(file):
    subprocess.run(["sh", "-c", '(sleep 0.7; touch "$1") & wait', "sh", file])


@pytest.mark.parametrize("slow", [sleeping, looping, waiting_for_a_program])
def test_a_function_that_has_timed_out_does_nothing_more(slow, tmp_path):
    with pytest.raises(TimeoutError, match=r"longer than 0\.1 s$"):
        time_limits.within(0.1, slow, tmp_path / "late")
    time.sleep(0.9)
    assert not (tmp_path / "late").exists()


def test_compiled_code_that_cannot_be_stopped_stops_the_campaign(monkeypatch):
    monkeypatch.setattr(time_limits, "_LONGEST_CALL", 0.1)
    campaign = unfitted(budget=2 * FIRST_DESIGN)
    with pytest.raises(RuntimeError, match="cannot be stopped"):
        campaign.run(lambda x: hashlib.pbkdf2_hmac("sha512", b"", b"", 3 * 10**6), timeout=0.05)
    assert [run.status for run in campaign.runs] == ["failed"]


def test_a_budget_that_ends_before_any_success_gives_the_error_too():
    with pytest.raises(RuntimeError, match=r"failed 1 time.*ZeroDivisionError"):
        unfitted().run(lambda x: 1 / 0, progress=False)


@pytest.mark.parametrize("workers", [1, 2])
def test_an_interrupted_run_is_made_again(workers):
    campaign, calls = unfitted(), []

    def solver(run):
        calls.append(run.id)
        if calls.count(4) == 1 == calls.count(run.id) and run.id == 4:
            raise KeyboardInterrupt
        return run.x.sum()

    with pytest.raises(KeyboardInterrupt):
        campaign.run(solver, workers=workers, pass_run=True, progress=False)
    assert campaign.runs[4].status == "pending"
    campaign.run(solver, pass_run=True, progress=False)
    assert_summed(campaign)
    assert calls.count(4) == 2 and calls.count(0) == 1


def test_true_costs_come_from_the_solver_or_from_its_time():
    (campaign := unfitted()).run(lambda x: {"z": x.sum(), "cost": 3}, progress=False)
    assert campaign.spent == 3 and "a first model needs cost 135" in campaign.stop_reason
    (campaign := unfitted()).run(np.sum, cost_per_second=1e12, progress=False)
    assert campaign.runs[0].is_cost_known and campaign.runs[0].cost > FIRST_DESIGN


def test_a_level_without_a_solver_waits_for_a_person():
    campaign = mf.Campaign(bounds=[(0, 1)], costs=(1, 10), budget=50)
    for _ in range(2):
        campaign.run([np.sum, None], progress=False)
        assert [run.level for run in having(campaign, "pending")] == [1]
    assert {run.level for run in having(campaign, "done")} == {0}
    with pytest.raises(ValueError, match="list of 2 function"):
        campaign.run(np.sum)
