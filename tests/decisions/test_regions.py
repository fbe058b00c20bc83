"""Limits on the inputs, and designs that fill a region. Nothing here needs a model."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.optimize import LinearConstraint
from scipy.spatial.distance import cdist, pdist

import jaxmfgp as mf
from jaxmfgp._cli.decisions import linear_limits
from jaxmfgp._cli.main import main
from jaxmfgp._data.inputs.input import Input
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._decisions.limits import Limits
from jaxmfgp._decisions.region import Region

BOX = [(0, 1), (-5, 5), (100, 200)]


def region_of(bounds, allowed, integers=()):
    inputs = Inputs(tuple(Input(name=f"x{i}", is_whole=i in integers) for i in range(len(bounds))))
    return Region.checked(bounds, inputs).within(Limits.checked(allowed, inputs))


@pytest.mark.parametrize("width", [3, 12])
@pytest.mark.parametrize(
    "ends", [[(1, 1)], [(-np.inf, 1), (1, np.inf)]], ids=["an equation", "two inequalities"]
)
def test_a_mixture_is_sampled_uniformly(width, ends):
    limits = [LinearConstraint(np.ones(width), *pair) for pair in ends]
    x = region_of([(0, 1)] * width, limits).sample(1024, np.random.default_rng(0))
    assert_allclose(x.sum(1), 1, atol=1e-13)
    for column in x.T:  # a share of a flat Dirichlet distribution
        assert stats.kstest(column, stats.beta(1, width - 1).cdf).pvalue > 1e-3


def test_a_thin_slab_is_crossed_from_end_to_end():
    slab = LinearConstraint(sparse.csr_array([[1.0, -1.0]]), 0, 1e-7)
    x = region_of([(0, 1)] * 2, slab).sample(512, np.random.default_rng(0))
    assert stats.kstest(x[:, 0], "uniform").pvalue > 1e-3
    assert (x[:, 0] >= x[:, 1]).all() and (x[:, 0] - x[:, 1] <= 1e-7).all()


@given(st.integers(0, 10**6))
def test_every_point_of_a_search_meets_random_limits_in_any_units(seed):
    rng = np.random.default_rng(seed)
    span = 10.0 ** rng.integers(-6, 7, 4)
    lower, matrix = span * rng.normal(size=4), rng.normal(size=(3, 4)) / span
    inside = matrix @ (lower + span * rng.random(4))
    ends = inside - [0, np.inf, 0.3], np.add(inside, [0, 0.1, 0.2])
    region = region_of(np.c_[lower, lower + span], LinearConstraint(matrix, *ends))
    x = region.sample(64, rng)
    assert_allclose(region.nearest(x), x, rtol=0, atol=1e-9 * span.max())
    x = np.vstack(
        [x, region.around(x[0], 64, rng), region.nearest(lower + span * rng.normal(size=(64, 4)))]
    )
    values = x @ matrix.T
    assert_allclose(values[:, 0], inside[0], atol=1e-11)
    assert ((ends[0] <= values) & (values <= ends[1]))[:, 1:].all()
    assert ((lower <= x) & (x <= lower + span)).all() and region.allows(x).all()


@pytest.mark.parametrize("integers", [[0], [0, 1, 2]])
def test_whole_numbers_keep_to_an_equation(integers):
    region = region_of([(0, 9)] * 3, LinearConstraint([1, 2, 1], 10, 10), integers)
    x = region.sample(256, np.random.default_rng(0))
    assert_allclose(x @ [1, 2, 1], 10)
    assert not (x[:, integers] % 1).any() and len(np.unique(x, axis=0)) > 25


def test_a_mixture_goes_with_categories_and_a_function_sees_their_labels():
    inputs, rng = (
        Inputs.real(3, ("a", "wood", "b")).with_labels({1: ("ash", "elm", "oak")}),
        np.random.default_rng(0),
    )
    allowed = [LinearConstraint([1, 0, 1], 1, 1), lambda x: (x[:, 1] == "oak") | (x[:, 0] < 0.5)]
    region = Region.checked([(0, 1), ["ash", "oak"], (0, 1)], inputs)
    x = region.within(Limits.checked(allowed, inputs)).sample(512, rng)
    assert_allclose(x[:, 0] + x[:, 2], 1)
    assert {*x[:, 1]} == {0, 2} and x[x[:, 1] == 0, 0].max() < 0.5 < x[:, 0].max()
    assert np.mean(x[:, 1] == 2) == pytest.approx(2 / 3, abs=0.07)
    with pytest.raises(ValueError, match="wood, which is categorical"):
        Limits.checked(LinearConstraint([1, 1, 1], 1, 1), inputs)


def test_limits_may_leave_a_single_point():
    region = region_of([(0, 1)] * 2, LinearConstraint([1, 1], 2, np.inf))
    assert_array_equal(region.around(region.sample(4, rng := np.random.default_rng(0)), 4, rng), 1)


@pytest.mark.parametrize(
    ("allowed", "message"),
    [
        (LinearConstraint([1, 1], 3, 3), "No point within the bounds"),
        (LinearConstraint([0, 0], 1, 2), "No point within the bounds"),
        (LinearConstraint([1, 1], 1, 0), "runs from 1 to 0"),
        (LinearConstraint([1, 1, 1], 0, 1), "has 3 columns; pass 2"),
        (LinearConstraint([1, np.nan], 0, 1), "NaN"),
        (lambda x: x.sum(1) == 1.234, "An equation must be a linear limit"),
        (lambda x: 1 - x.sum(1), "float64 values"),
        (lambda x: x[0] < 1, "one boolean for each row"),
        ("a < b", "has a str"),
    ],
)
def test_limits_that_cannot_be_met_or_read_are_refused(allowed, message):
    with pytest.raises(ValueError, match=message):
        mf.designs.nested([4], [(0, 1)] * 2, allowed=allowed)


def test_nested_designs_are_latin_and_better_spread_than_random_ones():
    designs = mf.designs.nested([48, 12, 12, 4], BOX, seed=3)
    lower, upper = np.transpose(BOX)
    for x, larger in zip(designs, [designs[0], *designs], strict=False):
        assert_array_equal(x, larger[: len(x)])
        unit = (x - lower) / (upper - lower)
        assert (np.arange(len(x)) == np.sort((unit * len(x)).astype(int), axis=0).T).all()
        rivals = [pdist(mf.designs.lhs(len(x), [(0, 1)] * 3, seed=s)).min() for s in range(50)]
        assert pdist(unit).min() > np.quantile(rivals, 0.9)
    assert [*map(len, designs)] == [48, 12, 12, 4]
    assert_array_equal(mf.designs.nested([48, 12, 12, 4], BOX, seed=3)[0], designs[0])
    with pytest.raises(ValueError, match="cheapest first"):
        mf.designs.nested([4, 12], BOX)


def test_further_points_go_where_a_design_has_none():
    old = pd.DataFrame({"b": np.linspace(0, 0.5, 10), "a": np.full(10, 7.0), "z": "failed"})
    x = mf.designs.extend(old, 6, {"a": (7, 7), "b": (0, 1)})
    assert_array_equal(x[:10], old[["a", "b"]])
    assert (x[10:, 1] > 0.5).all() and (x[:, 0] == 7).all() and len(x) == 16


def test_designs_fill_what_the_limits_allow():
    limits = [LinearConstraint(np.ones(3), 1, 1), lambda x: x[:, 0] < 0.7]
    low, high = mf.designs.nested([30, 8], [(0, 1)] * 3, allowed=limits)
    others = np.random.default_rng(0).dirichlet(np.ones(3), 2000)
    assert_allclose(low.sum(1), 1)
    for x in (
        low,
        high,
    ):  # no allowed point is much farther from the design than its points are apart
        assert cdist(others[others[:, 0] < 0.7], x).min(1).max() < 1.1 * pdist(x).min()
    assert low[:, 0].max() < 0.7


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a + a b+a-b = 1", [[1, 1, 1, 1, 1]]),
        ("2*A - 1e-1 a b >= a-b - 3", [[2, -0.1, -1, -3, np.inf]]),
        ("-.5 <= a - a b < 2", [[-1, 1, 0, -np.inf, 0.5], [1, -1, 0, -np.inf, 2]]),
    ],
)
def test_limits_are_read_from_text(text, rows):
    limits = linear_limits([text], ["a", "a b", "a-b"])
    assert_allclose([[*each.A[0], *each.lb, *each.ub] for each in limits], rows)


@pytest.mark.parametrize(
    "text", ["a", "a <", "a * b < 1", "a < 0,5", "c < 1", "ab < 1", "a / 2 < 1", "1 < 2", "a <> 1"]
)
def test_text_that_is_no_linear_limit_is_refused(text):
    with pytest.raises(ValueError, match="limit"):
        linear_limits([text], ["a", "b"])


def test_the_command_line_writes_designs_and_never_replaces_one(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    options = ["--bounds", "a=0:1", "b=-5:5", "--allowed", "10 a >= b"]
    assert main(["design", "low.csv", "high.xlsx", "--sizes", "12", "4", *options]) == 0
    limit, box = LinearConstraint([10, -1], 0), [(0, 1), (-5, 5)]
    low, high = mf.designs.nested([12, 4], box, allowed=limit)
    assert_allclose(pd.read_csv("low.csv")[["a", "b"]], low)
    assert_allclose(pd.read_excel("high.xlsx"), high)
    pd.DataFrame({"z": np.nan, "b": low[:, 1], "a": low[:, 0]}).to_csv("low.csv", index=False)
    assert main(["design", "more.csv", "--sizes", "3", "--extend", "low.csv", *options]) == 0
    assert_allclose(pd.read_csv("more.csv"), mf.designs.extend(low, 3, box, allowed=limit)[12:])
    assert main(["design", "low.csv", "--sizes", "3", *options]) == 1
    assert "may hold results" in capsys.readouterr().err and len(pd.read_csv("low.csv")) == 12


@pytest.mark.parametrize("ends", [(-0.1, 0.7), (-0.7, 10), (-1e6, 3e6), (0, 1)])
def test_an_equation_at_zero_is_met(ends):
    (x,) = mf.designs.nested([5], [ends, *BOX[1:]], allowed=LinearConstraint([1, 0, 0], 0, 0))
    assert_array_equal(x[:, 0], 0)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_few_further_points_find_the_one_gap(n):
    x = stats.qmc.Sobol(2, seed=0).random(64)
    x = x[np.linalg.norm(x - [0.6, 0.45], axis=1) > 0.3]
    for seed in range(10):
        new = mf.designs.extend(x, n, [(0, 1), (0, 1)], seed=seed)[-n:]
        assert cdist(new, x).min(1).max() > 0.16  # the gap's radius is 0.3
