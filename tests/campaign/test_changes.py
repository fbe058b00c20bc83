"""Another question for the same runs, and runs of one's own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import jaxmfgp as mf
from tests.campaign.support import having

X = np.linspace(0, 1, 9)
LINE = {"bounds": {"x": (0, 1)}, "budget": 40}
BEAM = {"bounds": {"span": (1, 2), "wood": ["oak", "ash"]}, "costs": (1, 10), "budget": 200}


@pytest.mark.parametrize(
    "narrower",
    [
        {"bounds": {"x": (0, 0.55)}},
        {"allowed": LinearConstraint([1], ub=0.55)},
        {"allowed": lambda x: x[:, 0] < 0.55},
        {"bounds": {"x": [0, 0.25, 0.5]}},
        {"bounds": None, "candidates": pd.DataFrame({"x": [0.1, 0.5, 0.2]})},
    ],
)
def test_runs_outside_the_region_inform_the_model_and_are_never_the_best(narrower, tmp_path):
    mf.Campaign(tmp_path, **LINE).add(X, (X - 0.75) ** 2)
    campaign = mf.Campaign(tmp_path, **LINE | narrower)
    assert "Best so far: Run 4," in str(mf.Campaign.open(tmp_path))
    assert len(campaign.model.levels[0].z) == 9 and 0.5 <= campaign.best().x[0] <= 0.55
    assert "Best so far: Run 6," in str(mf.Campaign(tmp_path, **LINE))


def test_a_category_may_go_and_another_come(tmp_path):
    old = mf.Campaign(tmp_path, **BEAM)
    old.add([[1.5, "oak"], [1.5, "ash"]], [1.0, 2.0])
    mf.Campaign(tmp_path, **BEAM | {"bounds": {"span": (1, 2), "wood": ["birch", "ash"]}})
    for campaign in (old, mf.Campaign.open(tmp_path)):
        assert {campaign.ask().inputs["wood"] for _ in range(3)} <= {"birch", "ash"}
        assert [run.inputs["wood"] for run in campaign.runs[:2]] == ["oak", "ash"]
        assert "best z 2," in str(campaign)


@pytest.mark.parametrize(
    ("costs", "levels"), [((1, 10, 50), [0, 1]), ((0.1, 1, 10), [1, 2]), ((1, 4, 10), [0, 2])]
)
def test_a_level_may_be_added_anywhere(costs, levels, tmp_path):
    x = [[1.5, "oak"], [1.2, "ash"]]
    mf.Campaign(tmp_path, **BEAM).add(x, [1.0, 2.0], level=[0, 1])
    campaign = mf.Campaign(tmp_path, **BEAM | {"costs": costs})
    if levels != [0, 1]:
        with pytest.raises(ValueError, match="has since become level"):
            campaign.add(x, [1.0, 2.0], level=[0, 1])
    campaign.add(x, [1.0, 2.0], level=levels)
    assert [run.level for run in campaign.runs] == levels
    assert ("Best so far" in str(campaign)) == (levels[1] == 2)


def test_a_runner_stops_when_another_process_adds_a_level(tmp_path):
    def solver(x):
        mf.Campaign(tmp_path, **BEAM | {"costs": (0.1, 1, 10)})
        return 1.0

    with pytest.raises(ValueError, match="added a level"):
        (campaign := mf.Campaign(tmp_path, **BEAM)).run([solver, solver], progress=False)
    assert [(run.level, run.status) for run in campaign.runs] == [(1, "done")]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"costs": (10, 100)}, "which level is which"),
        ({"costs": (10,)}, "the cost inf"),
        ({"costs": (2, 20, 50)}, "keep their costs"),
        ({"bounds": {"span": (1, 2)}}, "cannot become span"),
        ({"bounds": {"wood": ["oak"], "span": (1, 2)}}, "names and order"),
        ({"bounds": {"span": (1, 2), "wood": (0, 1)}}, "cannot hold the old runs"),
        ({"goal": {"mass": "minimize"}}, "none of mass"),
    ],
)
def test_a_question_that_cannot_place_the_runs_changes_nothing(change, message, tmp_path):
    mf.Campaign(tmp_path, **BEAM).add([1.5, "oak"], 1.0)
    content = (tmp_path / "campaign.sqlite").read_bytes()
    with pytest.raises(ValueError, match=message):
        mf.Campaign(tmp_path, **BEAM | change | {"budget": 9})
    assert (tmp_path / "campaign.sqlite").read_bytes() == content


def test_an_output_may_be_added_and_takes_up_what_solvers_gave_before(tmp_path):
    question = LINE | {"goal": {"mass": "minimize"}}
    mf.Campaign(tmp_path, **question).add(X, [{"mass": x, "stress": 1 - x} for x in X])
    limits = {"stress": (None, 0.3)}
    assert "best mass 0.75," in str(mf.Campaign(tmp_path, **question, constraints=limits))
    campaign = mf.Campaign(tmp_path, **question | {"budget": 12}, constraints={"sag": (None, 0.5)})
    assert campaign.runs[0].further_outputs == {"stress": 1}
    campaign.run(lambda x: {"mass": x[0], "sag": (1 - x[0]) ** 2}, progress=False)
    assert not having(campaign, "failed") and campaign.runs[9].origin == "design"
    assert campaign.best().x[0] == pytest.approx(1 - 0.5**0.5, abs=0.03)


def test_a_discarded_run_stays_paid_for_and_leaves_the_model(tmp_path):
    for _ in range(2):
        (campaign := mf.Campaign(tmp_path, **LINE)).add(X, np.sin(3 * X), cost=1)
        campaign.discard(0)
    assert campaign.spent == 9 and len(campaign.model.levels[0].z) == 8
    assert "Best so far: Run 8" in str(campaign)
    campaign.tell(0, 0.0, replace=True)
    assert "Best so far: Run 0" in str(campaign)


def test_equal_replicates_count_and_a_script_that_is_run_again_adds_nothing(tmp_path):
    readings, table = [71, 73, 71, 71], (X[:4], [1.0, 2.0, 3.0, 4.0])
    for more in ([], [], [71]):
        campaign = mf.Campaign(tmp_path, **LINE)
        for reading in readings + more:
            campaign.add([0.5], reading, cost=1)
        campaign.add(*table)
        campaign.add(*table)
        assert (len(campaign.runs), campaign.spent) == (8 + len(more), 4 + len(more))
    with pytest.raises(ValueError, match=r"Row 3: Run 7.*replace=True"):
        campaign.add(X[:5], [1.0, 2.0, 3.0, 0.4, 5.0])
    with pytest.raises(ValueError, match="Row 4: runs 0 and 1 both have this point"):
        campaign.add(X[:5], [1.0, 2.0, 3.0, 0.4, 5.0], replace=True)
    campaign.add([*X[:4], 1], [1.0, 2.0, 3.0, 0.4, 5.0], replace=True)
    assert [run.value for run in campaign.runs[7:]] == [0.4, 71, 5]


def test_an_added_result_ends_the_run_that_a_person_was_asked_for():
    campaign = mf.Campaign(**LINE)
    campaign.add(campaign.ask().x.round(5), 2.0)
    assert [(run.status, run.origin, run.cost) for run in campaign.runs] == [("done", "design", 1)]


def test_a_queued_run_comes_first_and_once(tmp_path):
    for _ in range(2):
        campaign = mf.Campaign(tmp_path, **BEAM)
        today = campaign.queue({"wood": "ash", "span": 2.5})
    assert (today.id, today.level, today.cost, today.is_allowed) == (0, 1, 10, False)
    assert campaign.ask(hold={"wood": "oak"}).id == 1
    assert [campaign.ask().id for _ in range(2)] == [0, 2]
    with pytest.raises(ValueError, match="cannot pay"):
        mf.Campaign(**BEAM | {"budget": 5}).queue([1.5, "oak"])


def test_inputs_are_held_for_one_ask():
    campaign, x = mf.Campaign(bounds={"a": (0, 1), "b": (0, 1)}, budget=20), np.c_[X, X[::-1] ** 2]
    assert campaign.ask(hold={"a": 0.25}).x[0] == 0.25
    campaign.cancel(0)
    campaign.add(x, (x[:, 0] - 0.7) ** 2 + (x[:, 1] - 0.3) ** 2)
    held, free = campaign.ask(hold={"a": 0.125}), campaign.ask()
    assert (held.origin, held.x[0]) == ("search", 0.125) and free.x[0] != 0.125
    for hold, message in [({"a": 2}, "bounds do not allow"), ({"c": 1}, "no column 'c'")]:
        with pytest.raises(ValueError, match=message):
            campaign.ask(hold=hold)
    table = pd.DataFrame({"heat": [40, 40, 60], "salt": ["KCl", "NaCl", "KCl"]})
    lab = mf.Campaign(candidates=table, budget=9)
    assert lab.ask(hold={"heat": 60}).position == 2 and lab.ask(hold={"heat": 60}) is None


def test_standard_errors_become_the_noise_of_their_rows():
    for noise, usual in ((None, 0.04), (0, 0.0)):
        campaign = mf.Campaign(**LINE, noise=noise)
        campaign.add(X, [{"z": x, "z_se": 0.2} if x == 0 else {"z": x} for x in X])
        campaign.tell(1, X[1], standard_error=0.1)
        campaign.tell(2, X[2], standard_error=0.5)
        assert_allclose(campaign.model.levels[0].noise, [0.04, 0.01, 0.25, *[usual] * 6])
    with pytest.raises(ValueError, match="standard error of z is -1"):
        campaign.tell(3, X[3], standard_error=-1)


def test_the_table_of_runs_is_read_back(tmp_path):
    question = BEAM | {"goal": {"cost": "minimize"}, "constraints": {"status": (0, None)}}
    campaign = mf.Campaign(**question)
    runs = [campaign.ask() for _ in range(5)]
    campaign.tell(runs[0], {"cost": 1.5, "status": 2, "cost_se": 0.5})
    campaign.tell(runs[1], {"cost": 2.5})
    campaign.fail(runs[2], "no\nmesh")
    campaign.cancel(runs[3])
    table = campaign.table()
    assert [*table.run_status] == ["done", "done", "failed", "cancelled", "pending"]
    campaign.add(table)
    assert campaign.table().equals(table)
    (other := mf.Campaign(**question)).add(table)
    same = ["run_level", "span", "wood", "run_status", "cost", "status", "cost_se"]
    assert other.table()[same].equals(table[same][:3])
