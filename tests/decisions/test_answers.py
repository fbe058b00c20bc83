"""Sobol indices and propagation, against closed forms and joint Gaussian samples."""

import io
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._cli.main import main
from tests.support import plane_high, plane_levels

BOX = [(0, 1), (0, 1)]
NORMALS = [stats.norm(0.5, 0.1), stats.Normal(mu=0.4, sigma=0.1)]


def known(function, x=None):
    """A model that knows the function almost exactly."""
    x = mf.designs.lhs(75, BOX) if x is None else x
    table = pd.DataFrame({"a": x[:, 0], "$b": x[:, 1], "y": function(*x.T)})
    return mf.Model.from_params([table], [mf.Params([1.5, 1.5], 100, 0, [0])])


@pytest.fixture(scope="module")
def linear():
    return known(lambda a, b: 1e3 + 3 * a + 4 * b)


def test_indices_of_a_product_with_an_interaction():
    found = mf.sensitivity(known(lambda a, b: a * b), {"$b": stats.beta(2, 2), "a": (0, 0.8)})
    (mean_a, var_a), (mean_b, var_b) = (0.4, 0.64 / 12), (0.5, 0.05)
    alone, both = np.array([var_a * mean_b**2, var_b * mean_a**2]), var_a * var_b
    assert_allclose(found.first, alone / (alone.sum() + both), atol=2e-3)
    assert_allclose(found.total, (alone + both) / (alone.sum() + both), atol=2e-3)
    assert np.ptp(found.total_interval, axis=0).max() < 0.01
    assert [line.split()[0] for line in str(found).splitlines()[2:]] == ["a", "$b"]
    ax = plots.sensitivity(found)
    assert_allclose(
        [bar.get_width() for bar in ax.patches], [*found.first[::-1], *found.total[::-1]]
    )
    ax.figure.savefig(io.BytesIO())
    plt.close("all")


def test_a_held_input_and_a_constant_output_have_no_share(linear):
    assert_allclose(mf.sensitivity(linear, {"a": 0.3}).total, [0, 1], atol=2e-3)
    assert not mf.sensitivity(linear, [0.3, 0.5]).total.any()


def test_a_constant_output_does_not_dilute_the_others():
    x = plane_levels()[0][0]
    z = np.c_[3 * x[:, 0] + 4 * x[:, 1] + np.cos(999 * x[:, 0]) / 1e3, np.full(75, 2.5)]
    model = mf.fit([(x, z)], preset=None, inference="plugin")
    assert_allclose(mf.sensitivity(model, BOX, n=1024).first, [0.36, 0.64], atol=0.01)
    with pytest.warns(mf.FitWarning, match="never varies"):
        mf.sensitivity(model, BOX, output=1, n=256)


def test_a_single_input_causes_all_the_variance(sine_model):
    found = mf.sensitivity(sine_model, n=1024)
    assert_allclose([found.first, found.total], 1, atol=0.03)


@pytest.mark.parametrize(("options", "tail"), [({}, 0.025), ({"probability": 0.5}, 0.25)])
@pytest.mark.slow
def test_intervals_equal_those_of_joint_samples_on_a_grid(plane_model, options, tail):
    axis = (np.arange(24) + 0.5) / 24
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    draws = plane_model.sample(grid, 8000)
    first = draws.reshape(-1, 24, 24).mean(2).var(1) / draws.var(1)
    found = mf.sensitivity(plane_model, BOX, **options)
    result = mf.propagate(plane_model, BOX, threshold=1.0, **options)
    for ends, values in [
        (np.array(found.first_interval)[:, 0], first),
        (result.mean_interval, draws.mean(1)),
        (result.sd_interval, draws.std(1)),
        (result.tail_probability_interval, (draws > 1).mean(1)),
    ]:
        # The ends come from 512 function samples, so each has an error of about 0.12 sd.
        expected = np.quantile(values, [tail, 1 - tail])
        assert np.ptp(ends) == pytest.approx(np.ptp(expected), rel=0.15)
        assert np.mean(ends) == pytest.approx(expected.mean(), abs=0.4 * values.std())
    assert all(f"{100 - 200 * tail:g}% interval" in str(answer) for answer in (found, result))
    assert abs(plane_high(grid).mean() - result.mean) < 2 * draws.mean(1).std()
    if not options:  # a 50% interval may well miss
        assert result.mean_interval[0] < plane_high(grid).mean() < result.mean_interval[1]


def test_a_linear_function_of_normal_inputs(linear):
    law = stats.norm(1003.1, 0.5)
    result = mf.propagate(linear, NORMALS, threshold=law.ppf(0.001), side="below")
    assert_allclose([result.mean, result.sd], [1003.1, 0.5], atol=1e-3)
    assert_allclose(result.quantiles, law.ppf([0.05, 0.5, 0.95]), atol=5e-3)
    assert (
        result.tail_probability_interval[0] < 0.001 < result.tail_probability_interval[1] < 0.0012
    )
    assert "probability below 1001.55" in str(result) and "1003.1" in str(result)
    assert "987.2 to 12345" in str(replace(result, mean_interval=(987.2, 12345.1)))
    quantiles, shares = plots.propagation(result).lines[0].get_data()
    assert_allclose(law.cdf(quantiles), shares, atol=2e-3)
    plt.close("all")


def test_a_table_keeps_its_dependence_and_its_own_sampling_error(linear):
    a = np.random.default_rng(0).random(400)
    result = mf.propagate(linear, pd.DataFrame({"$b": 1 - a, "a": a}), threshold=1003.5)
    assert_allclose([result.sd, result.tail_probability], [a.std(), np.mean(a < 0.5)], atol=0.01)
    assert 0.5 < np.ptp(result.mean_interval) / (4 * a.std() / 20) < 2


def test_warnings(linear):
    with pytest.warns(mf.FitWarning, match="4.% of .* beyond the range of a"):
        mf.propagate(linear, {"a": (0, 2)}, n=256)
    diagonal = np.linspace(0, 1, 75)[:, None] + np.random.default_rng(0).normal(0, 0.01, (75, 2))
    with pytest.warns(mf.FitWarning, match="far from every row"):
        mf.sensitivity(known(np.add, diagonal), n=256)
    with pytest.warns(mf.FitWarning, match="too near 0 or 1 for the sample"):
        result = mf.propagate(linear, threshold=1010, n=1024)
    assert result.tail_probability == 0 and result.tail_probability_interval[1] == pytest.approx(
        0.0036, 0.01
    )


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"c": (0, 1)}, "'c', which is no input"),
        ([(0, 1)], "one entry for each of the 2"),
        ([(0, 1)] * 3, "one entry for each of the 2"),
        (stats.norm(), "has 1 entries"),
        ([(1, 0), (0, 1)], "for a is reversed"),
        ([(0, np.inf), (0, 1)], "for a"),
        (["normal", (0, 1)], "for a is 'normal'"),
        ([stats.norm(0, -1), (0, 1)], "distribution of a"),
        ([stats.beta, (0, 1)], "distribution of a"),
        (np.ones((50, 2)), "independent inputs"),
    ],
)
def test_bad_inputs_are_refused(inputs, message, linear):
    with pytest.raises(ValueError, match=message):
        mf.sensitivity(linear, inputs)


def test_the_commands(linear, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    linear.save("m.npz")
    pd.DataFrame(plane_levels()[0][0], columns=["a", "$b"]).to_csv("x.csv", index=False)

    def table(command):
        assert main([*command.split(), "-o", "out.csv", "--force"]) == 0
        return pd.read_csv("out.csv")

    indices = table("sensitivity m.npz --inputs a=norm(0.5,0.1) $b=0.2:0.8")
    assert_allclose(indices["first"], np.array([0.09, 0.48]) / 0.57, atol=3e-3)
    figures = table("propagate m.npz --inputs a=0.5 $b=0:1 --threshold 1002.5 --side below")
    assert_allclose(figures["estimate"].iloc[[0, -1]], [1003.5, 0.25], atol=3e-3)
    rows = table("sample m.npz x.csv -n 2")
    assert_allclose(rows["sample_1"], 1e3 + 3 * rows["a"] + 4 * rows["$b"], atol=0.01)
    mean = table("propagate m.npz --samples x.csv")["estimate"][0]
    assert mean == pytest.approx(rows["sample_0"].mean(), abs=0.05)
    assert "Sobol indices" in capsys.readouterr().out
    assert main(["propagate", "m.npz", "--inputs", "a=gauss(0,1)"]) == 1
    assert "Cannot read a=gauss(0,1)" in capsys.readouterr().err
