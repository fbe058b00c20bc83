"""What a campaign runs, when it stops, and what it answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint

import jaxmfgp as mf
from tests.campaign.support import coarse, fine, having

LINE, GRID = {"bounds": [(0, 1)]}, np.linspace(0, 1, 12)[:, None]


@pytest.fixture(scope="module")
def forrester(tmp_path_factory):
    path = tmp_path_factory.mktemp("forrester")
    mf.Campaign(path, costs=(1, 10), budget=85, **LINE).run([coarse, fine], progress=False)
    return path


def test_a_campaign_finds_the_optimum_within_its_budget(forrester):
    campaign = mf.Campaign.open(forrester)
    best, p = campaign.best(), campaign.model.predict(campaign.best().x)
    assert campaign.spent <= 85 and not having(campaign, "pending") and campaign.stop_reason
    assert fine(best.x) < -5.95 and best.interval[0] - 1e-3 < fine(best.x) < best.interval[1] + 1e-3
    assert_allclose(best.interval, np.ravel(p.interval()), atol=1e-3)
    assert (best.run.level, best.run.value, best.mean) == (1, fine(best.x), fine(best.x))
    assert best.mean == min(run.value for run in campaign.runs if run.level == 1)
    assert best.shortlist_chance[0] > 0.9 and 0 <= best.expected_gain < 0.2
    assert f"Run {best.run.id} tried it" in str(best) and f"Run {best.run.id}," in str(campaign)


@pytest.mark.slow
def test_few_searches_end_in_a_local_minimum():
    def best_run(seed):
        campaign = mf.Campaign(costs=(1, 10), budget=90, seed=seed, **LINE)
        campaign.run([coarse, fine], progress=False)
        return min(run.value for run in campaign.runs if run.level == 1)

    # About one search in eight ends in the local minimum of -0.99, and rounding decides which.
    # If one in four did, this would fail nineteen times in twenty.
    assert sum(best_run(seed) < -5 for seed in range(1, 161)) >= 130


@pytest.mark.parametrize(("top_cost", "n_cheap"), [(2, 4), (7, 7), (100, 20)])
def test_a_search_starts_with_cheap_runs_worth_one_costly_run(top_cost, n_cheap):
    campaign = mf.Campaign(bounds=[(0, 1)] * 2, costs=(1, top_cost), budget=2000)
    assert [campaign.ask().level for _ in range(n_cheap + 3)] == [0] * n_cheap + [1] * 3


def test_the_first_design_is_nested_sized_for_the_budget_and_counts_added_runs():
    def first_design(budget, added=0):
        campaign = mf.Campaign(bounds=[(0, 1)] * 2, costs=(1, 10), budget=budget, goal="surrogate")
        campaign.add(np.full((added, 2), 0.5), np.arange(added), level=0)
        runs = [campaign.ask()]
        while sum(run.level for run in runs) < 3:
            runs.append(campaign.ask())
        return [{tuple(run.x) for run in runs if run.level == level} for level in (0, 1)]

    (few, top), (many, _), (rest, _) = first_design(40), first_design(400), first_design(400, 15)
    assert (len(few), len(many), len(rest)) == (5, 20, 5) and top < few
    with pytest.raises(ValueError, match="first model needs cost 33; raise the budget"):
        first_design(32)


def test_pending_runs_count_and_a_larger_budget_goes_on():
    campaign = mf.Campaign(costs=0.1, budget=0.3, **LINE)
    runs = [*iter(campaign.ask, None)]
    assert len(runs) == 3 and campaign.spent == 0 and "budget" in campaign.stop_reason
    campaign.cancel(runs[0])
    assert campaign.stop_reason is None and campaign.ask().inputs == runs[0].inputs
    for run in having(campaign, "pending"):
        campaign.tell(run, fine(run.x))
    assert campaign.spent == 0.3 and campaign.ask() is None


def test_it_stops_when_nothing_is_left_to_gain():
    campaign = mf.Campaign(budget=1000, **LINE)
    campaign.run(lambda x: (x[0] - 0.3) ** 2, progress=False)
    assert campaign.stop_reason.startswith("Nothing is left to gain") and campaign.spent < 200
    assert [run.origin for run in campaign.runs[-3:]] == ["check"] * 3
    assert campaign.best().x == pytest.approx([0.3], abs=0.01)


def test_each_candidate_has_its_own_cost():
    costs = np.where(np.arange(12) == 9, 50, 1 + GRID[:, 0])
    campaign = mf.Campaign(candidates=pd.DataFrame({"a": GRID[:, 0]}), costs=[costs], budget=40)
    campaign.run(fine, progress=False)
    rows = [round(11 * run.inputs["a"]) for run in campaign.runs]
    assert [run.cost for run in campaign.runs] == costs[rows].tolist()
    assert 9 not in rows and campaign.best().x == GRID[8]


def test_the_cost_of_a_mesh_is_learned_as_a_power():
    bounds = {"x": (0, 1), "h": (0.1, 1)}
    campaign = mf.Campaign(bounds=bounds, fidelity={"h": 0.1}, log="h", costs=1, budget=1000)
    campaign.add([[0.1, 1], [0.9, 0.2]], [1, 2], cost=[1, 25])
    for run in (campaign.ask(), campaign.ask()):
        assert run.cost == pytest.approx(run.inputs["h"] ** -2, rel=0.03)


def test_a_logarithmic_input_is_searched_and_modelled_as_its_logarithm(tmp_path):
    def solver(x):
        return -np.cos(0.8 * (np.log10(x[0]) + 4.75))

    campaign = mf.Campaign(bounds={"rate": (1e-6, 0.1)}, log="rate", budget=9)
    campaign.run(solver, progress=False)
    assert np.median([run.x[0] for run in campaign.runs[:3]]) < 0.01
    assert np.log10(campaign.best().x[0]) == pytest.approx(-4.75, abs=0.05)
    campaign.model.save(tmp_path / "model.npz")
    rates = np.geomspace(1e-6, 1e-2, 9)
    for model in (campaign.model, mf.load(tmp_path / "model.npz").update(0.1, solver([0.1]))):
        assert_allclose(model.predict_mean(rates), solver([rates]), atol=0.1)


def test_whole_numbers_categories_and_limits_are_kept_to():
    def solver(x):
        return (x[0] - 0.4) ** 2 + (x[1] - 3) ** 2 / 20 + {"oak": 0.5, "ash": 0, "elm": 1}[x[2]]

    campaign = mf.Campaign(
        bounds={"a": (0, 1), "n": (1, 6), "wood": ["oak", "ash", "elm"]},
        integer="n",
        allowed=LinearConstraint([[4, 1, 0]], ub=7),
        budget=12,
    )
    campaign.run(solver, progress=False)
    assert all(4 * r.x[0] + r.x[1] <= 7 and type(r.inputs["n"]) is int for r in campaign.runs)
    assert len(having(campaign, "done")) == 12 and campaign.best().inputs["wood"] == "ash"


def noisy_pair(**question):
    """The first output falls with the input, and the second, which is noisy, rises."""
    question |= {"output_names": ["drag", "stress"], "noise": {"drag": 0, "stress": "estimate"}}
    campaign = mf.Campaign(budget=0, **LINE | question)
    noise = np.random.default_rng(0).normal(0, 0.05, len(GRID))
    campaign.add(GRID, np.c_[np.cos(2 * GRID), GRID[:, 0] + noise])
    return campaign


@pytest.mark.slow
def test_the_best_design_is_feasible_with_the_probability_asked_for():
    campaign = noisy_pair(output="drag", constraints={"stress": (None, 0.5)})
    safe, bold = campaign.best(), campaign.best(feasibility=0.5)
    draws = campaign.model.output("stress").sample(np.r_[safe.x, bold.x], 4000)
    assert_allclose((draws < 0.5).mean(0), [safe.feasibility, bold.feasibility], atol=0.03)
    assert safe.feasibility >= 0.95 and 0.3 < safe.x[0] <= bold.x[0] < 0.56 and safe.is_estimated
    fine_grid = np.linspace(0, 1, 200)
    is_feasible = campaign.model.output("stress").sample(fine_grid, 4000) < 0.5
    least = np.where(is_feasible, np.cos(2 * fine_grid), safe.mean).min(1).clip(max=safe.mean)
    assert safe.expected_gain == pytest.approx(safe.mean - least.mean(), rel=0.3)
    with pytest.raises(ValueError, match=r"No design meets the constraints with probability 0\.95"):
        noisy_pair(output="drag", constraints={"stress": (None, -0.5)}).best()


def test_several_objectives_give_a_front():
    front = noisy_pair(goal={"drag": "minimize", "stress": "minimize"}).best()
    assert isinstance(front, mf.ParetoFront) and np.ptp(front.x) > 0.9
    assert (np.diff(front.mean[:, 0]) > 0).all() and (np.diff(front.mean[:, 1]) < 0).all()


def test_the_chance_of_being_best_agrees_with_samples_of_the_model():
    campaign = mf.Campaign(candidates=GRID, budget=0, noise=0.3**2, goal="maximize")
    campaign.add(GRID, np.sin(3 * GRID[:, 0]))
    best, draws = campaign.best(), campaign.model.sample(GRID, 20_000, seed=5)
    rows = (11 * best.shortlist[:, 0]).round().astype(int)
    chances = np.bincount(draws.argmax(1), minlength=12) / len(draws)
    assert_allclose(best.shortlist_chance, chances[rows], atol=0.07)  # ours are from one Gaussian
    assert best.expected_gain == pytest.approx((draws.max(1) - draws[:, rows[0]]).mean(), rel=0.3)
    assert best.run.x == best.x and len(rows) == 5
    _, rivals = str(best).split("may be better, the likeliest first:")
    assert rivals.count("predicted z =") == 4 and "%" not in rivals


@pytest.mark.slow
def test_a_cheap_level_may_never_give_an_output_and_a_costly_run_may_lack_one():
    question = {"goal": {"drag": "minimize"}, "constraints": {"stress": (None, 0.6)}}
    campaign = mf.Campaign(costs=(1, 10), budget=80, **LINE | question)

    def costly(run):
        return {"drag": fine(run.x), "stress": np.nan if run.id % 4 == 0 else run.x[0]}

    campaign.run([lambda run: {"drag": coarse(run.x)}, costly], pass_run=True, progress=False)
    assert not having(campaign, "failed") and np.isnan(campaign.model.levels[1].z.stress).any()
    assert campaign.best().x[0] < 0.6


def test_a_threshold_under_a_distribution_has_a_model_and_no_best():
    question = {"goal": "threshold", "threshold": 0.8, "inputs": [stats.norm(0.7, 0.1)]}
    (campaign := mf.Campaign(budget=5, **LINE | question)).run(np.sum, progress=False)
    assert campaign.model.predict_mean([0.8]) == pytest.approx([0.8], abs=0.01)
    with pytest.raises(ValueError, match="its answer is its model"):
        campaign.best()
    with pytest.raises(ValueError, match="no model yet: level 0 has 0"):
        mf.Campaign(budget=5, **LINE).best()


def test_runs_and_the_answer_name_their_candidates_and_none_is_run_twice(tmp_path):
    table = pd.DataFrame({"a": GRID[:, 0]}, [f"alloy {i}" for i in range(12)])
    mf.Campaign(tmp_path, candidates=table, costs=(1, 10), budget=40).add([0.0], [3.0])
    (campaign := mf.Campaign.open(tmp_path, budget=70)).run([coarse, fine], progress=False)
    for run in campaign.runs:
        assert table.a.iloc[run.position] == table.a[run.name] == run.x[0]
    assert len({(run.level, run.name) for run in campaign.runs}) == len(campaign.runs)
    best = campaign.best()
    row = min((run for run in campaign.runs if run.level), key=lambda run: run.value).position
    assert (best.position, best.name) == (row, f"alloy {row}") and row in (8, 9)
    assert f"candidate alloy {row}" in str(best)


@pytest.mark.parametrize("is_related", [True, False])
def test_a_cheap_level_gets_runs_only_if_it_pays(is_related, tmp_path):
    def costly(x):
        return np.sin(9 * x) + 2 * x

    cheap = (lambda x: 0.8 * costly(x) + 1) if is_related else lambda x: np.cos(25 * x)
    campaign = mf.Campaign(tmp_path, costs=(1, 10), budget=100, **LINE)
    x = np.linspace(0, 0.6, 8)
    for level, solver in enumerate([cheap, costly]):
        campaign.add(x, solver(x), level=level)
    campaign.add(x[:-1] + 0.04, cheap(x[:-1] + 0.04), level=0)
    campaign.add([1.0], cheap(np.ones(1)), level=0)
    runs = [campaign.ask() for _ in range(2)]
    assert ("Level 0 is not paying" in str(mf.Campaign.open(tmp_path))) != is_related
    assert {run.origin for run in runs} <= {"search", "check"}
    assert is_related or {run.level for run in runs} == {1}


def test_one_outstanding_result_does_not_end_a_search():
    x = np.random.default_rng(0).random((200, 1))
    campaign = mf.Campaign(candidates=x, budget=5, goal="maximize", priors={"length_scale": 0.002})
    campaign.add(x[:28], np.r_[8, np.sin(np.arange(27))])
    assert [campaign.ask().origin for _ in range(4)] == ["search"] * 4


def test_a_new_best_design_gets_a_cheap_run_to_test_the_link():
    campaign, x = mf.Campaign(costs=(1, 4), budget=40, **LINE), np.linspace(0, 0.4, 8)
    campaign.add(x, np.cos(60 * x), level=0)
    campaign.add(x[1:], -x[1:], level=1)
    costly = campaign.ask()
    campaign.tell(costly, -1)
    pair = campaign.ask()
    assert costly.level == 1 and costly.x[0] > 0.5
    assert (pair.level, pair.origin, pair.inputs) == (0, "pair", costly.inputs)
    assert campaign.ask().origin != "pair"
