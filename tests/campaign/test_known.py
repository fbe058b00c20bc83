"""Outputs that a formula gives, and inputs that take only listed values."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from jaxmfgp._data.formulas import checked_formulas, known_values
from tests.campaign.support import having

BAR = {
    "bounds": {"width": (1, 4), "depth": (1, 4)},
    "goal": {"mass": "minimize"},
    "constraints": {"stress": (None, 1.0)},
    "known": {"mass": lambda width, depth: width * depth},
    "budget": 14,
}
X = np.linspace(0, 1, 9)


def stress(x):
    """The lightest bar that holds is 1 wide and 6 ** 0.5 deep."""
    return 6 / (x[0] * x[1] ** 2)


def test_a_known_objective_has_no_model_and_is_minimised():
    (campaign := mf.Campaign(**BAR)).run(stress, progress=False)
    assert campaign.model.output_name == "stress"
    assert all(run.outputs["mass"] == run.x.prod() for run in campaign.runs)
    best = campaign.best()
    assert best.interval == (best.mean, best.mean) and best.mean == pytest.approx(best.x.prod())
    assert stress(best.x) < 1.02 and best.mean < 1.02 * 6**0.5


def test_a_formula_of_outputs_agrees_with_samples_of_their_models():
    question = {"goal": {"ratio": "maximize"}, "output_names": ["lift", "drag"], "budget": 2}
    campaign = mf.Campaign(bounds=[(0, 1)], known={"ratio": "lift / drag"}, **question)
    noise = np.random.default_rng(0).normal(0, 0.01, (9, 2))
    campaign.add(X, np.c_[X, 1 + 4 * X**2] + noise)
    best = campaign.best()
    lift, drag = campaign.model.sample(best.x[None], n=4000)[:, 0].T
    assert best.x[0] == pytest.approx(0.5, abs=0.1)
    assert_allclose(best.interval, np.quantile(lift / drag, [0.025, 0.975]), atol=0.002)
    assert abs(campaign.ask().x[0] - 0.5) < 0.25


def test_a_known_limit_is_kept_to_and_known_outputs_have_a_front():
    question = {"bounds": [(0, 1)], "known": {"size": "x0"}, "output_names": "z", "budget": 2}
    campaign = mf.Campaign(**question, goal={"z": "minimize"}, constraints={"size": (None, 0.4)})
    campaign.add(X, (X - 0.8) ** 2)
    assert campaign.ask().x[0] <= 0.4 and campaign.best().x[0] == pytest.approx(0.4, abs=0.03)
    campaign = mf.Campaign(**question, goal={"z": "minimize", "size": "minimize"})
    campaign.add(X, (X - 0.8) ** 2)
    front = campaign.best()
    assert_allclose(front.mean[:, 1], front.x[:, 0])
    assert campaign.ask().x[0] < 0.85 and 0.75 < front.x.max() < 0.85


def test_a_changed_formula_changes_the_old_runs_and_never_passes_for_a_result(tmp_path):
    mf.Campaign(tmp_path, **BAR).add([2, 3], {"stress": 0.5, "mass": 6.5})
    with pytest.raises(ValueError, match="known="):
        mf.Campaign.open(tmp_path).tell(0, 0.4, replace=True)
    for known, mass in [({"mass": "2 * width * depth"}, 12), (None, 6.5), (BAR["known"], 6)]:
        mf.Campaign(tmp_path, **BAR | {"known": known})
        assert mf.Campaign.open(tmp_path).runs[0].outputs["mass"] == mass


def test_expressions_agree_with_python():
    columns = {"a b": np.array([1.0, 4.0]), "wood": np.array(["oak", "ash"], object)}
    known = {
        "first": "where(wood == 'oak', 7, 6) * pi * a_b ** 2 / max(2, sqrt(a_b), -1)",
        "second": lambda first, z: math.log(first - 20) * z,
    }
    formulas = checked_formulas(known, [*columns], ["z"])
    found = known_values(formulas, columns | {"z": np.array([1.0, 2.0])})
    assert_allclose(found["first"], [3.5 * math.pi, 48 * math.pi])
    assert_allclose(found["second"], [np.nan, 2 * math.log(48 * math.pi - 20)])
    assert formulas["second"].needs == ("z",)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("width * dpeth", "has dpeth, which is none of"),
        (lambda w: w, "has w, which is none of"),
        ("__import__('os').system('touch hit')", "Cannot read"),
        ("width.__class__", "Cannot read"),
        ("width.tofile('hit')", "Cannot read"),
        ("[0] * 10**9", "Cannot read"),
        ("'a' * 10**9", "Cannot read"),
        ("width ^ 2", "Cannot read"),
        ("width; depth", "Cannot read"),
        ("9 ** 9 ** 9 ** 9", "has no value"),
        ("log(width - 2)", "has no value at width = 1"),
        (3.0, "give a function"),
    ],
)
def test_a_formula_is_only_arithmetic(formula, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        mf.Campaign("bar", **BAR | {"known": {"mass": formula}})
    assert not [*tmp_path.iterdir()]


def test_a_search_keeps_to_listed_values_and_steps(tmp_path):
    sizes, step = [1.5, 2.5, 4, 6, 10], {"lower": 0, "upper": 0.75, "step": 0.1}
    question = {"bounds": {"gauge": sizes, "gap": step}, "log": "gauge", "budget": 14}
    mf.Campaign(tmp_path, **question)
    campaign = mf.Campaign.open(tmp_path)
    campaign.run(lambda x: np.log(x[0] / 4.4) ** 2 + (x[1] - 0.33) ** 2, progress=False)
    points = [tuple(run.x) for run in having(campaign, "done")]
    assert {*points} <= {(size, k / 10) for size in sizes for k in range(8)}
    assert len({*points}) == len(points) and campaign.best().x.tolist() == [4, 0.3]
    picks = mf.suggest(campaign.model, bounds={"gauge": {2, 3}, "gap": (0, 1)}, n=2)
    assert {*picks.x[:, 0]} <= {2, 3}
    assert type(mf.Campaign(bounds={"ribs": [2, 4, 8]}, budget=5).ask().inputs["ribs"]) is int


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ((0, 1, 0.1), "do not rise"),
        ({"lower": 0, "upper": 1, "step": 0}, "positive step"),
        ({"lower": 0, "upper": 1, "step": 1e-12}, "over 10000 values"),
        ({"min": 0, "max": 1}, "give values, or else"),
        ({"values": []}, "bounds of gauge"),
    ],
)
def test_a_wrong_list_is_refused_by_its_input(entry, message):
    with pytest.raises(ValueError, match=message):
        mf.Campaign(bounds={"gauge": entry}, budget=5)
