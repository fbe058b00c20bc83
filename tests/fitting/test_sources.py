"""Several cheap sources in no order, against dense NumPy and through all that a model can do."""

import pickle
import re

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._cli.main import main
from jaxmfgp._cli.report.of_model import page
from tests.covariance.test_combinations import conditioned, each_draw
from tests.support import PLAIN, POINTS, Dense, affine, assert_samples_match, chain_of, plane_high

TEST = np.random.default_rng(3).random((400, 2))


class DenseSources(Dense):
    """The top level is its own process plus rho times each source's."""

    def weight(self, x, source, level):
        if level < len(self.params) - 1 or source == level:
            return np.full(len(x), float(source == level))
        return affine(x, self.params[-1].scaling_coefs.reshape(level, -1)[source])


def useful(x):
    return plane_high(x) + 0.2 * x[:, 0]


def useless(x):
    return np.cos(7 * x[:, 0] * x[:, 1])


def levels_of(*sources, seed=0):
    """The top level and the first source are the same whatever the other sources are."""
    rng = np.random.default_rng(seed)
    functions, sizes = (plane_high, *sources), (14, *[75] * len(sources))
    inputs = [(x := rng.random((n, 2)), rng.normal(0, 0.05, len(x))) for n in sizes]
    top, *cheap = [(x, f(x) + noise) for f, (x, noise) in zip(functions, inputs, strict=True)]
    return [*cheap, top]


def error_of(model):
    return np.sqrt(np.mean((model.predict_mean(TEST) - plane_high(TEST)) ** 2))


@pytest.fixture(scope="module")
def model():
    return mf.fit(levels_of(useful, useless), preset=None, ordered=False)


def test_the_posterior_is_the_dense_one_at_and_between_all_levels():
    levels, (first, second, top) = chain_of(3)
    coefs = np.r_[second.scaling_coefs, top.scaling_coefs]
    params = [first, second._replace(scaling_coefs=()), top._replace(scaling_coefs=coefs)]
    model = mf.Model.from_params(levels, params, trend="linear", scaling="linear", ordered=False)
    dense, p = DenseSources(levels, params), model.predict(POINTS, covariance=True)
    assert_allclose(p.mean, dense.mean(POINTS, 2), rtol=1e-7)
    assert_allclose(p.covariance, dense.covariance(POINTS, 2, POINTS, 2), atol=1e-7)
    assert model.log_likelihood == pytest.approx(dense.log_likelihood())
    assert_samples_match(model, POINTS)

    alone = Dense(levels[1:2], params[1:2])
    assert_allclose(model.predict(POINTS, level=1).mean, alone.mean(POINTS, 0), rtol=1e-7)
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        with jax.enable_x64(True):
            found = model.posterior.cross_covariance(POINTS, POINTS[:4], levels=(i, j))
        assert_allclose(found, dense.covariance(POINTS, i, POINTS[:4], j), atol=1e-7)
    x, z = levels[2]
    without_first = DenseSources([*levels[:2], (x[1:], z[1:])], params)
    assert_allclose(model.leave_one_out().mean[:1], without_first.mean(x[:1], 2), rtol=1e-7)


def test_the_preset_undoes_each_sources_own_transform_and_mixes_its_draws():
    a, b, top = levels_of(useful, lambda x: 3 * x[:, 0] + np.sin(3 * x[:, 1]))
    levels = [a, (b[0], np.exp(b[1])), top]
    model = mf.fit(levels, ordered=False, preset="auto", warp=False, varying_noise=False, n_draws=8)
    assert [found.output_transform for found in model.structure] == ["none", "log", "none"]

    x, draws = np.vstack([a[0], b[0], top[0], POINTS]), each_draw(model)
    nothing = np.zeros(len(x)), np.zeros((len(x), len(x)))
    (m0, c0, _), (m1, c1, _) = (
        conditioned(draws[k][0], x, np.arange(75) + 75 * k, z, 0.0, nothing, True)
        for k, z in enumerate([a[1], b[1]])
    )
    m1, c1, each = np.exp(m1), c1 * np.exp(m1[:, None] + m1), []
    for draw in draws[2]:
        r0, r1 = draw["scaling_coefs"]
        below, own = (r0 * m0 + r1 * m1, r0**2 * c0 + r1**2 * c1), {"scaling_coefs": np.ones(1)}
        each.append(conditioned(draw | own, x, np.arange(150, 164), top[1], 0.0, below, True)[:2])
    means, covariances = map(np.array, zip(*each, strict=True))
    variance = covariances.mean(0).diagonal() + means.var(0)
    p = model.predict(POINTS)
    assert_allclose((p.mean - means.mean(0)[164:]) / p.sd, 0, atol=2e-3)
    assert_allclose(p.variance, variance[164:], rtol=2e-3)
    assert_allclose(model.sample(POINTS, 2000).std(0), p.sd, rtol=0.15)


def test_a_useless_source_and_a_copy_cost_little():
    ratios = []
    for seed in range(6):
        good, junk, top = levels_of(useful, useless, seed=seed)
        alone, *others = (
            error_of(mf.fit([*sources, top], preset=None, ordered=False))
            for sources in ([good], [junk, good], [good, good])
        )
        ratios.append(np.array(others) / alone)
    assert (np.exp(np.log(ratios).mean(0)) < 1.1).all(), ratios


def test_sources_that_each_hold_a_part_are_added_up():
    first, second, top = levels_of(lambda x: plane_high(x) - x[:, 1] ** 2, lambda x: x[:, 1] ** 2)
    model = mf.fit([first, (second[0], -100 * second[1]), top], preset=None, ordered=False)
    assert_allclose(model.params[2].scaling_coefs, [1, -0.01], rtol=0.2)
    assert error_of(model) < 0.05


def test_the_summary_says_what_each_source_gives(model):
    good, junk = model.structure[2].contributions
    assert good > 0.9 and good + junk == pytest.approx(1) and not model.structure[1].contributions
    assert f"level 0 gives {good:.0%} and level 1 gives {junk:.0%}" in str(model)
    assert "rho of level 1" in str(model)


def test_the_report_plots_the_top_level_against_each_source(model):
    top = model.levels[-1]
    for source in (0, 1):
        drawn = plots.link(model, source=source, ax=Figure().subplots()).lines[0].get_data()
        assert_allclose(np.array(drawn, float), [model.predict_mean(top.x, level=source), top.z])
    with pytest.raises(ValueError, match="not built on level 2; use 0 and 1"):
        plots.link(model, source=2)
    headings = re.findall("<figcaption>What level (.) shows of level (.)", page(model, "sources"))
    assert headings == [("0", "2"), ("1", "2")]


def test_suggest_weighs_each_source_by_its_use_and_its_cost(model):
    equal = mf.suggest(model, candidates=POINTS, costs=[1, 1, 1000])
    assert equal.level == 0 and equal.gain_per_cost[1] < equal.gain_per_cost[0] / 20
    dear = mf.suggest(model, candidates=POINTS, costs=[1e6, 1, 1e9])
    assert dear.level == 1
    assert_allclose(dear.gain_per_cost * [1e6, 1, 1e6], equal.gain_per_cost)


def test_update_reaches_one_source_and_saving_keeps_all(model, tmp_path):
    before = [model.predict(POINTS, level=k) for k in range(3)]
    grown = model.update(POINTS[:3], useless(POINTS[:3]), level=1, refit=False)
    assert_allclose(grown.predict(POINTS, level=0).mean, before[0].mean)
    assert (grown.predict(POINTS, level=1).sd[:3] < 0.98 * before[1].sd[:3]).all()

    model.save(tmp_path / "model.npz")
    for copy in (mf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy.predict(POINTS).interval(), before[2].interval(), rtol=1e-9)
        assert str(copy) == str(model)
    refitted = copy.update(POINTS[:2], plane_high(POINTS[:2]))
    assert refitted.structure[2].contributions[0] > 0.9
    assert model.compare_with_high_only().verdict == "helps"


def test_the_command_line_takes_sources_that_lack_different_inputs(tmp_path, capsys):
    levels = levels_of(lambda x: np.sin(4 * x[:, 0]), lambda x: x[:, 1] ** 2)
    paths = [str(tmp_path / f"{name}.csv") for name in "abc"]
    for path, (x, z), columns in zip(paths, levels, ("uz", "vz", "uvz"), strict=True):
        pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "z": z})[[*columns]].to_csv(path, index=False)
    saved = str(tmp_path / "model.npz")
    assert main(["fit", *paths, "-o", saved]) == 1 and "no column 'u'" in capsys.readouterr().err
    assert main(["fit", *paths, "--unordered", "-o", saved]) == 0
    assert "takes from its sources" in capsys.readouterr().out
    mean = mf.load(saved).predict_mean(pd.DataFrame({"v": POINTS[:, 1]}), level=1)
    assert_allclose(mean, POINTS[:, 1] ** 2, atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "coupled"}, "not for unordered sources"),
        ({"preset": "paper"}, "not for unordered sources"),
        ({"link": "nonlinear"}, "drop link='nonlinear'"),
        ({"ordered": None}, "pass True, or False"),
        ({"ordered": "no"}, "ordered is 'no'"),
    ],
)
def test_what_needs_one_level_below_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mf.fit(levels_of(useful, useless), **PLAIN | {"ordered": False} | options)


def test_nearest_neighbours_are_refused_above_several_sources():
    x = np.random.default_rng(0).random((1100, 2))
    with pytest.raises(ValueError, match="only one level below"):
        mf.fit(
            [*levels_of(useful, useless)[:2], (x, x[:, 0])],
            preset=None,
            ordered=False,
            n_neighbors=5,
        )
