import os
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import jaxmfgp as mf
from jaxmfgp import study
from jaxmfgp._cli.main import main
from jaxmfgp.study import _runner
from jaxmfgp.study._runner import _claim

MODELS = {"alone": {"high_only": True, "inference": "plugin"}, "fused": {"inference": "plugin"}}


def run(folder, problem=mf.problems.sine, **options):
    options = {"models": MODELS, "replications": 12, "n_test": 100} | options
    return study.run(problem, [(16, 6), (16, 9)], output=folder, **options).drop(columns="seconds")


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run(tmp_path_factory.mktemp("study"))


def test_a_row_equals_a_single_fit_of_that_design(reference):
    levels = mf.problems.sine.sample((16, 9), seed=np.random.default_rng([0, 11, 16, 9]))
    test = mf.problems.sine.test_set(100)
    q2 = mf.metrics.q2(test.truth, mf.fit(levels, inference="plugin").predict(test.x).mean)
    assert len(reference) == 48 and reference["error"].iloc[-1] == pytest.approx(1 - q2, rel=1e-3)


def test_a_killed_study_resumes_with_nothing_lost_or_repeated(reference, tmp_path, monkeypatch):
    run_batch, started = _runner.run_batch, []

    def mortal(batch, test):
        started.append((batch.sizes, batch.model, batch.replications))
        if len(started) == 4:
            raise KeyboardInterrupt
        return run_batch(batch, test)

    monkeypatch.setattr(_runner, "run_batch", mortal)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    assert_frame_equal(run(tmp_path), reference, check_exact=True)
    assert (len(started), len(set(started))) == (9, 8)
    with pytest.raises(ValueError, match=r"other settings \(seed\)"):
        run(tmp_path, seed=1)
    with pytest.raises(ValueError, match=r"other settings \(functions\)"):
        run(tmp_path, replace(mf.problems.sine, functions=mf.problems.sine.functions[::-1]))


def test_failures_are_recorded_and_the_rest_goes_on(tmp_path):
    def fragile(x):
        return np.where(x[:, 0] < 0.03, np.nan, x[:, 0])

    problem = replace(mf.problems.sine, name="$\\bad{$", functions=(fragile, np.sin))
    table = run(tmp_path, problem, models={"fused": MODELS["fused"], "=broken": {"kernel": "no"}})
    fused = table[table["model"] == "fused"]
    assert 0 < fused["failure"].count() < 24 == fused["failure"].count() + fused["error"].count()
    assert table.loc[table["model"] == "=broken", "error"].isna().all()
    assert len(study.box_plots(pd.read_csv(tmp_path / "results.csv"), tmp_path)) == 6


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(reference, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim, finished_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill_after_the_first_batch():
            deadline = time.monotonic() + 200
            while (
                not (done := list(tmp_path.glob("batches/*.json"))) and time.monotonic() < deadline
            ):
                time.sleep(0.01)
            os.kill(victim, signal.SIGTERM)
            finished_at_kill.append(len(done))

        killer = threading.Thread(target=kill_after_the_first_batch)
        killer.start()
        table = run(tmp_path, client=client)
        killer.join()
        assert 0 < finished_at_kill[0] < 8 and victim not in client.run(os.getpid).values()
    assert_frame_equal(table, reference, check_exact=True)


def test_the_command_writes_the_table_and_six_figures(tmp_path, capsys):
    assert (
        main(["study", "sine", "-o", str(tmp_path), "--replications", "2", "--sizes", "16/6"]) == 0
    )
    table = pd.read_csv(tmp_path / "results.csv")
    assert list(table["model"].unique()) == ["high-only", "recursive", "coupled", "default"]
    assert len(list(tmp_path.glob("*.png"))) == 6 and "8 fits, 0 failed" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_work_that_a_cluster_gives_up_is_one_clear_error(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        submit = client.submit

        def cancelled(*arguments, **keywords):  # as all futures are when the scheduler is lost
            (future := submit(*arguments, **keywords)).cancel()
            return future

        client.submit = cancelled
        with pytest.raises(ConnectionError, match="run the study again"):
            run(tmp_path, client=client)


@pytest.mark.parametrize(
    ("option", "functions"),
    [
        ("trend", [lambda x, p=p: x**p for p in (1, 2)]),
        ("kernel", [lambda a, b, s, p=p: mf.kernels.gaussian(a, b, p * s) for p in (1, 2)]),
    ],
)
def test_a_changed_function_of_a_model_is_refused(option, functions, tmp_path):
    first, second = ({"models": [("own", {option: own})]} for own in functions)
    _claim(tmp_path, mf.problems.sine, dict(first))
    (tmp_path / "results.csv").touch()
    _claim(tmp_path, mf.problems.sine, dict(first))
    with pytest.raises(ValueError, match="a model's kernel or basis"):
        _claim(tmp_path, mf.problems.sine, second)
