"""The lightest design within limits: the outputs' scales, codes, flags, and the answer's claims."""

import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import jaxmfgp as mf
from jaxmfgp._cli.main import main
from jaxmfgp._model.model import parts_of
from tests.campaign.support import having

SECTION = {"bounds": {"width": (1, 10), "depth": (1, 10)}, "goal": {"mass": "minimize"}}
WITHIN_STRESS = SECTION | {"constraints": {"stress": (None, 1)}}
LEAST = 5.0  # of a bar whose width is at its lower bound, and whose depth is 5


def bar(x):
    """Its stress spans three decades."""
    return {"mass": x[0] * x[1], "stress": 25 / (x[0] * x[1] ** 2)}


def coarse_bar(x):
    return bar(x) | {"stress": bar(x)["stress"] * (0.8 + 0.01 * x[1])}


def searched(solvers, path=None, **question):
    campaign = mf.Campaign(path, **WITHIN_STRESS | {"budget": 16} | question)
    campaign.run(solvers, progress=False)
    return campaign


@pytest.fixture(scope="module")
def two_meshes(tmp_path_factory):
    path = tmp_path_factory.mktemp("bar")
    return path, searched([coarse_bar, bar], path, costs=(0.1, 1), budget=12)


def test_the_answer_is_the_lightest_feasible_run_with_its_margins(two_meshes):
    _, campaign = two_meshes
    best, top = campaign.best(), [run for run in campaign.runs if run.level == 1]
    assert best.mean == min(run.outputs["mass"] for run in top if run.outputs["stress"] <= 1)
    assert LEAST <= best.mean < 1.005 * LEAST and best.run.inputs == best.inputs
    stress = bar(best.x)["stress"]
    assert (best.limited, best.margins) == ({"stress": stress}, {"stress": 1 - stress})
    assert best.feasibility == 1 and best.at_bounds == {"width": "lower"} and best.x[0] == 1
    assert best.expected_gain < 0.1 * LEAST and (best.shortlist_chance[1:] >= 0.02).all()
    assert f"Best so far: {best.run}" in str(campaign)


def test_both_levels_share_the_scale_that_suits_each_output(two_meshes):
    model, x = two_meshes[1].model, np.random.default_rng(0).uniform(1, 6, (20, 2))
    for name in ("mass", "stress"):
        low, top = model.output(name).structure
        assert low.output_transform == top.output_transform != "none"
    assert np.median(np.abs(model.output("mass").predict_mean(x) / x.prod(1) - 1)) < 0.05


def test_the_report_has_the_margins_and_every_run(two_meshes):
    path, campaign = two_meshes
    assert main(["campaign", "report", str(path)]) == 0
    page, best = (path / "report.html").read_text(), campaign.best()
    assert f"<td>stress<td>{best.limited['stress']:.6g}<td><td>1<td>" in page
    assert "<td>width<td>1<td>lower" in page and f'"answer"><td>{best.run.id}<' in page
    n_infeasible = sum(run.outputs["stress"] > 1 for run in campaign.runs)
    assert page.count('<tr class="infeasible">') == n_infeasible > 0
    assert page.count('<tr class="feasible">') == len(campaign.runs) - n_infeasible - 1


@pytest.mark.parametrize(
    ("name", "code"), [("mass", -999), ("mass", 1e99), ("stress", 1e6), ("stress", -999)]
)
def test_a_code_or_a_penalty_marks_a_failed_run(name, code):
    campaign = searched(lambda x: bar(x) | ({name: code} if x[1] > 7 else {}), budget=18)
    coded = [run for run in campaign.runs if run.x[1] > 7]
    assert coded and having(campaign, "failed") == coded
    assert all(run.outputs[name] == code for run in coded)
    assert LEAST <= campaign.best().mean < 1.1 * LEAST


def test_a_round_result_among_others_like_it_is_no_code():
    campaign, x = mf.Campaign(bounds=[(0, 1)], budget=0), np.linspace(0, 1, 6)
    campaign.add(x, [1e6, 1e6, 9.1e5, 7.3e5, 8.2e5, 1.2e6])
    assert not having(campaign, "failed")


@pytest.mark.parametrize(
    ("check", "ends"),
    [
        (lambda stress: float(stress <= 1), (1, None)),
        (lambda stress: max(0, stress - 1), (None, 0)),
    ],
    ids=["flag", "violation"],
)
def test_a_limit_may_be_met_exactly(check, ends):
    def solver(x):
        return {"mass": bar(x)["mass"], "check": check(bar(x)["stress"])}

    campaign = searched(solver, constraints={"check": ends}, budget=20)
    best, passed = campaign.best(), [bar(r.x) for r in campaign.runs if bar(r.x)["stress"] <= 1]
    assert best.mean == min(own["mass"] for own in passed) < 1.6 * LEAST
    assert best.feasibility == 1


def test_no_feasible_run_gives_no_answer():
    campaign, x = mf.Campaign(budget=0, **WITHIN_STRESS), np.c_[[1, 2, 3, 1], [1, 2, 1, 3]]
    campaign.add(x, [bar(point) for point in x])
    with pytest.raises(ValueError, match=r"None of the 4 top-level run\(s\) met the constraints"):
        campaign.best()


def test_a_repeat_shows_noise_and_the_model_then_names_the_answer():
    rng = np.random.default_rng(0)

    def scattered(x):
        return bar(x) | {"stress": bar(x)["stress"] * (1 + 0.05 * rng.normal())}

    campaign = searched(scattered, budget=24)
    best = campaign.best()
    assert sum(run.origin == "repeat" for run in campaign.runs) == 1
    assert best.is_estimated and best.feasibility >= 0.95 and bar(best.x)["stress"] < 1.02
    assert "Best so far" not in str(campaign)


def test_the_last_runs_are_at_the_target_fidelity():
    campaign = mf.Campaign(
        bounds={"x": (0, 1), "h": (0.1, 1)},
        fidelity={"h": 0.1},
        costs=lambda x: 0.1 / x[:, 1],
        budget=6,
    )
    campaign.run(lambda x: (x[0] - 0.3) ** 2 + 0.05 * x[1], progress=False)
    best = campaign.best()
    assert best.run.inputs["h"] == 0.1 and best.x[0] == pytest.approx(0.3, abs=0.1)


def test_while_all_results_are_equal_the_search_fills_the_box():
    campaign = mf.Campaign(bounds=[(0, 1)] * 4, budget=20)
    campaign.run(lambda x: 0.0, progress=False)
    x = np.array([run.x for run in campaign.runs if run.origin != "design"])
    assert len(x) == 15 and (np.abs(x - 0.5) > 0.48).mean() < 0.05
    assert (x.std(0) > 0.15).all()


def test_many_workers_keep_the_first_design_to_its_share():
    campaign, is_late = mf.Campaign(bounds=[(0, 1)] * 2, budget=16), threading.Event()
    threading.Timer(1.0, is_late.set).start()  # time enough to start a run on every worker
    campaign.run(lambda x: is_late.wait() * np.sum(x**2), workers=12, progress=False)
    assert sum(run.origin == "design" for run in campaign.runs) == 4


def test_recipes_that_were_rounded_stay_on_offer():
    shares = (100 * np.random.default_rng(0).dirichlet(np.ones(3), 40)).round(1)
    assert len(np.unique(shares.sum(1).round(1))) == 3
    campaign = mf.Campaign(
        candidates=pd.DataFrame(shares), allowed=LinearConstraint(np.ones(3), 100, 100), budget=0
    )
    campaign.add(shares, shares[:, 0])
    assert all(run.is_allowed for run in campaign.runs)


def test_the_answer_needs_no_table_of_runs_by_candidates():
    x = np.random.default_rng(0).random((40_000, 2))
    campaign = mf.Campaign(candidates=x, budget=0, preset=None)
    campaign.add(x[:300], ((x[:300] - 0.4) ** 2).sum(1))
    tracemalloc.start()
    try:
        campaign.best()
        assert tracemalloc.get_traced_memory()[1] < 8 * 300 * len(x)
    finally:
        tracemalloc.stop()


def test_runs_that_crowd_round_the_optimum_make_no_other_run_look_wrong():
    x = np.r_[0, 0.1, 0.2, 0.25, 0.35, 1, 0.3 + 1e-3 * np.arange(12)]
    campaign = mf.Campaign(bounds=[(0, 1)], costs=(1, 10), budget=0, output_transform="none")
    campaign.add(x[:5], (x[:5] - 0.3) ** 4, level=0)
    campaign.add(x, (x - 0.3) ** 4, level=1)
    assert not parts_of(campaign.model).warnings
