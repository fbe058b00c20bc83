"""Levels that observe gradients, against dense NumPy and through all that a model can do."""

import pickle
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxmfgp as mf
from jaxmfgp._cli.main import main
from jaxmfgp._data.dataset import checked_dataset
from jaxmfgp._tables.columns import levels_from
from jaxmfgp._tables.table import Dialect, read_table
from tests.covariance.test_combinations import each_draw, prior, residual_variance
from tests.support import (
    PLAIN,
    POINTS,
    Dense,
    any_rows,
    assert_exports_for_any_number_of_rows,
    assert_samples_match,
    chain_of,
    plane_high,
    plane_low,
)

TEST = np.random.default_rng(3).random((400, 2))
X = np.random.default_rng(0).random((12, 2))
STEP = 1e-4


def slopes(function, x):
    return np.stack([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)], -1)


def level(x=X, function=plane_high, **options):
    return mf.Level(x, function(x), **{"gradients": slopes(function, x)} | options)


def as_differences(x, gradients):
    """Points, a matrix from the function there to each observed derivative, and those."""
    rows, inputs = np.nonzero(~np.isnan(gradients))
    steps, unit = STEP * np.eye(x.shape[1])[inputs], np.eye(len(rows)) / (2 * STEP)
    points = np.vstack([x[rows] + steps, x[rows] - steps])
    return points, np.hstack([unit, -unit]), gradients[rows, inputs], inputs


def updated(mean, covariance, operator, observed, noise, is_trend_unknown=False):
    """A Gaussian given noisy linear observations, and their log-density."""
    matrix, residual = (
        operator @ covariance @ operator.T + np.diag(noise),
        observed - operator @ mean,
    )
    gain = np.linalg.solve(matrix, operator @ covariance)
    mean, covariance = mean + residual @ gain, covariance - covariance @ operator.T @ gain
    if is_trend_unknown:
        basis = operator.sum(1)
        solved, left = np.linalg.solve(matrix, basis), 1 - basis @ gain
        mean = mean + left * (solved @ residual) / (solved @ basis)
        covariance = covariance + np.outer(left, left) / (solved @ basis)
    quadratic = residual @ np.linalg.solve(matrix, residual)
    return mean, covariance, -(np.linalg.slogdet(2 * np.pi * matrix)[1] + quadratic) / 2


def dense_at_params(levels, params, points):
    """The top level at the points. Every observation is a combination of the levels' values."""
    sets, blocks, observed, noise = [], [], [], []
    for k, each in enumerate(levels):
        near, differences, values, _ = as_differences(each.x, each.gradients)
        sets += [(each.x, k), (near, k)]
        blocks += [np.eye(len(each.x)), differences]
        observed += [each.z, values]
        noise += [np.full(len(each.x), params[k].noise_variance), np.full(len(values), 0.3)]
    sets.append((points, len(levels) - 1))
    model = Dense([(each.x, each.z) for each in levels], params)
    mean = np.concatenate([model.prior_mean(*s) for s in sets])
    covariance = np.block([[model.prior(*a, *b) for b in sets] for a in sets])
    operator, m = block_diag(*blocks, np.zeros((0, len(points)))), len(points)
    mean, covariance, value = updated(
        mean, covariance, operator, *map(np.hstack, (observed, noise))
    )
    return mean[-m:], covariance[-m:, -m:], value


@pytest.fixture(scope="module")
def model():
    return mf.fit([level()], preset=None)


def test_three_levels_with_gaps_in_their_gradients_give_the_dense_posterior():
    pairs, params = chain_of(3)
    params = [p._replace(scaling_coefs=p.scaling_coefs[:1]) for p in params]
    rng = np.random.default_rng(1)
    tables = [
        np.where(rng.random(x.shape) < 0.7, rng.normal(size=x.shape), np.nan) for x, _ in pairs
    ]
    tables[1][:], tables[2][:, 0] = np.nan, np.nan
    levels = [
        mf.Level(*p, gradients=g, gradient_noise=0.3) for p, g in zip(pairs, tables, strict=True)
    ]
    model = mf.Model.from_params(levels, params, trend="linear")
    mean, covariance, value = dense_at_params(levels, params, POINTS)
    p = model.predict(POINTS, covariance=True)
    assert_allclose(p.mean, mean, atol=1e-5)
    assert_allclose(p.covariance, covariance, atol=1e-5)
    assert model.log_likelihood == pytest.approx(value, abs=1e-3)
    assert_samples_match(model, POINTS)

    (x, z), check = pairs[2], model.leave_one_out()
    others = [*levels[:2], mf.Level(x[1:], z[1:], gradients=tables[2][1:])]
    assert not np.isnan(tables[2][0]).all()
    mean, covariance, _ = dense_at_params(others, params, x[:1])
    assert_allclose(check.mean[0], mean, atol=1e-5)
    assert_allclose(check.variance[0], covariance + params[2].noise_variance, atol=1e-5)


@pytest.mark.slow
def test_the_chain_rule_carries_them_through_warps_and_a_transform_that_is_undone():
    def low(x):
        return np.exp(3 * np.sin(3 * x[:, 0] ** 2) + 2 * x[:, 1])

    def high(x):
        return 2 * low(x) + 30 * x[:, 0] * x[:, 1]

    rng = np.random.default_rng(0)
    levels = [level(X, low), level(0.1 + 0.8 * rng.random((6, 2)), high, output_transform="none")]
    levels = [
        replace(lv, gradients=lv.gradients * rng.normal(1, 0.03, lv.x.shape)) for lv in levels
    ]
    model = mf.fit(
        levels, preset="auto", kernel="matern52", warp=True, varying_noise=False, n_draws=4
    )
    assert model.structure[0].output_transform == "log"
    assert "did not try a nonlinear link and a product kernel" in str(model)

    parts = [as_differences(lv.x, lv.gradients) for lv in levels]
    x = np.vstack([levels[0].x, parts[0][0], levels[1].x, parts[1][0], POINTS])
    below, start = (np.zeros(len(x)), np.zeros((len(x), len(x)))), 0
    for k, draws in enumerate(each_draw(model)):
        (_, differences, values, inputs), z = parts[k], levels[k].z
        block = block_diag(np.eye(len(z)), differences)
        operator = np.pad(block, ((0, 0), (start, len(x) - start - block.shape[1])))
        start += block.shape[1]
        observed = np.r_[z, values] if k else np.r_[np.log(z), values / np.repeat(z, 2)]
        each = []
        for draw in draws:
            of_slopes = draw["gradient_noise_variance"] * draw["gradient_noise_weights"][inputs]
            noise = (
                np.r_[residual_variance(draw, levels[k].x), of_slopes] + 1e-10 * draw["variance"]
            )
            own = prior(draw | {"kernel_index": 1}, x, *below)
            each.append(updated(*own, operator, observed, noise, is_trend_unknown=True)[:2])
        means, covariances = map(np.array, zip(*each, strict=True))
        mean, covariance = means.mean(0), covariances.mean(0) + np.cov(means.T, bias=True)
        below = None if k else (np.exp(mean), covariance * np.exp(mean[:, None] + mean))
    p = model.predict(POINTS)
    assert_allclose((p.mean - mean[-9:]) / p.sd, 0, atol=0.02)
    assert_allclose(p.variance, covariance.diagonal()[-9:], rtol=0.02)


def test_a_users_kernel_works_even_where_autodiff_fails_at_zero_distance():
    def matern32(a, b, length_scales):
        s = 3**0.5 * mf.kernels.distance(a, b, length_scales)
        return (1 + s) * jnp.exp(-s)

    levels, params = [level(gradient_noise=0)], [mf.Params([0.5, 0.8], 2.0, 0.0, [0.1])]
    ours, own = (
        mf.Model.from_params(levels, params, kernel=kernel).predict(
            np.r_[POINTS, X[:4]], gradients=True
        )
        for kernel in ("matern32", matern32)
    )
    assert_allclose([own.mean, own.variance], [ours.mean, ours.variance], atol=1e-5)
    for p in (ours, own):
        assert_allclose(p.mean_gradient[9:], levels[0].gradients[:4], atol=1e-4)


def test_gradients_sharpen_the_fit_and_their_noise_is_estimated(model):
    errors = [
        np.std(m.predict_mean(TEST) - plane_high(TEST))
        for m in (model, mf.fit([(X, plane_high(X))], preset=None))
    ]
    assert errors[0] < errors[1] / 5
    assert "12 rows and 24 derivatives" in str(model)

    exact = level()
    noisy = replace(
        exact, gradients=exact.gradients + np.random.default_rng(0).normal(0, 0.2, X.shape)
    )
    draws = mf.fit([noisy], preset=None)._state.fitted[0].draws
    variances = draws["gradient_noise_variance"][:, None] * draws["gradient_noise_weights"]
    assert_allclose(np.sqrt(np.median(variances, axis=0)), 0.2, rtol=0.5)


def test_parameters_from_some_rows_get_the_scale_that_is_likeliest_on_all(monkeypatch):
    monkeypatch.setattr("jaxmfgp._solvers.exact._MOST_SEARCHED", 18)
    model = mf.fit([level()], preset=None, inference="plugin")
    (posterior,), rows = model._state.chain(), model._state.levels[0].rows()
    residuals = rows.z - rows.trend.values @ np.asarray(posterior.draws["trend_coefs"][0])
    assert residuals @ np.asarray(posterior.conditioned.weights[0]) == pytest.approx(36, rel=1e-3)


def test_each_of_several_outputs_keeps_its_own_gradients(model):
    z, g = plane_high(X), slopes(plane_high, X)
    both = mf.fit(
        [mf.Level(X, np.c_[z, -2 * z], gradients=np.stack([g, -2 * g], axis=1))], preset=None
    )
    mean = model.predict_mean(TEST)
    assert_allclose(both.predict_mean(TEST), np.c_[mean, -2 * mean], atol=1e-3)
    (z,), (g,) = plane_high(TEST[:1]), slopes(plane_high, TEST[:1])
    grown = both.update(TEST[0], [z, -2 * z], gradients=[g, -2 * g], refit=False)
    assert_allclose(pickle.loads(pickle.dumps(grown)).output(1).levels[0].gradients[-1], -2 * g)


def test_a_model_with_gradients_and_its_samples_export(model):
    assert_exports_for_any_number_of_rows(model, POINTS)
    functions = model.sample_functions(2)
    with jax.enable_x64():
        exported = jax.export.export(jax.jit(lambda x: functions(x)))(any_rows(2))
        for x in (POINTS[:1], TEST[:300]):
            assert_allclose(exported.call(x), functions(x), atol=1e-7)


def test_a_derivative_shows_the_effect_of_an_input_that_was_never_varied():
    x = np.c_[X[:, 0], np.full(12, 0.5)]
    p = mf.fit([level(x, lambda x: plane_low(x) + 30 * x[:, 1])], preset=None).predict(
        x + np.array([0, 0.002])
    )
    assert_allclose(p.mean, plane_low(x + np.array([0, 0.002])) + 30 * 0.502, atol=0.002)


def test_the_units_of_inputs_and_outputs_do_not_matter(model):
    units, given = np.array([1e-4, 1e5]), level()
    scaled = mf.fit(
        [mf.Level(X * units, 1e3 * given.z, gradients=1e3 * given.gradients / units)], preset=None
    )
    p, q = model.predict(POINTS), scaled.predict(POINTS * units)
    assert_allclose((q.mean / 1e3 - p.mean) / p.sd, 0, atol=0.3)


@pytest.mark.parametrize(
    "given", [{}, {"noise": 0, "gradient_noise": 0}], ids=["estimated", "given"]
)
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda g: -g, "about -(1|0.9.) times"),
        (lambda g: 57.3 * g, "about [56]. times"),
        (lambda g: g[:, ::-1], "for noise"),
    ],
    ids=["sign", "scale", "order"],
)
def test_gradients_that_contradict_the_values_earn_a_warning(fault, words, given):
    with pytest.warns(mf.FitWarning, match=f"gradients of level 0 contradict.*{words}"):
        mf.fit([level(gradients=fault(slopes(plane_high, X)), **given)], preset=None)


def test_a_large_noise_that_the_user_gave_is_no_contradiction():
    exact = level(noise=1.0, gradient_noise=0)
    noisy = replace(exact, z=exact.z + np.random.default_rng(0).normal(size=len(X)))
    assert "contradict" not in str(mf.fit([noisy], preset=None))


def test_saving_and_updating_keep_them(model, tmp_path):
    model.save(tmp_path / "model.npz")
    for copy in (mf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert_allclose(
            copy.predict(POINTS).interval(), model.predict(POINTS).interval(), rtol=1e-9
        )
    assert_allclose(
        mf.fit(copy.levels, preset=None).predict_mean(POINTS), model.predict_mean(POINTS), atol=1e-9
    )

    point = mf.suggest(copy, candidates=TEST[:50], n=2).x[0]
    z, wanted = plane_high(point[None])[0], slopes(plane_high, point[None])[0]
    without, with_them = (copy.update(point, z, gradients=g, refit=False) for g in (None, wanted))
    assert np.isnan(without.levels[0].gradients[-1]).all()
    assert_allclose(with_them.levels[0].gradients[-1], wanted)
    assert with_them.predict([point + 0.02]).sd < 0.7 * without.predict([point + 0.02]).sd
    assert "26 derivatives" in str(copy.update(point, z, gradients=wanted))


@pytest.mark.parametrize("name", ["version1_inducing", "version2_auto"])
def test_an_older_file_is_ordered_and_can_gain_gradients(name):
    old = mf.load(Path(__file__).parents[1] / "fixtures" / f"{name}.npz")
    assert old._state.settings.ordered and all(lv.gradients is None for lv in old.levels)
    x = np.asarray(old.levels[-1].x)[:1] + 0.01
    p = old.predict(x, gradients=True)
    with pytest.raises(ValueError, match="update with refit=True"):
        old.update(x, p.mean, gradients=p.mean_gradient, refit=False)
    if name == "version1_inducing":  # the preset's fit would take much longer
        grown = old.update(x, p.mean, gradients=p.mean_gradient)
        assert_allclose(grown.levels[-1].gradients[-1:], p.mean_gradient)


def test_tables_of_gradients_go_by_name_and_by_index():
    x = pd.DataFrame(X, columns=["a", "b"], index=np.arange(12) + 5)
    table = pd.DataFrame(slopes(plane_high, X), columns=["a", "b"], index=x.index)
    z = pd.DataFrame({"lift": plane_high(X), "drag": plane_low(X)}, index=x.index)
    given = mf.Level(x, z, gradients={"lift": table.iloc[::-1, ::-1], "drag": table[["b"]]})
    lift, drag = checked_dataset([given]).rows[0].gradients
    assert_allclose(lift.values, table)
    assert np.isnan(drag.values[:, 0]).all() and (drag.values[:, 1] == table["b"]).all()


def kinked(a, b, length_scales):
    return jnp.exp(-(mf.kernels.distance(a, b, length_scales) ** 1.5))


LOW, NAMED = (X, plane_low(X)), pd.DataFrame(X, columns=["a", "b"])
BLANK = np.zeros((12, 2))
REFUSED = {
    "kernel matern12 at level 0 has a kink": ([mf.Level(*LOW, kernel="matern12"), level()], {}),
    "kernel of your own at level 0 has a kink": ([level()], {"kernel": kinked}),
    "coupled estimator": ([LOW, level()], {"method": "coupled"}),
    "paper's EM": ([level()], {"preset": "paper"}),
    "Level 0 lies below.*nearest neighbours": ([LOW, level()], {"approximation": "vecchia"}),
    "inducing points take only values": ([level()], {"n_inducing": 5}),
    "nonlinear link": ([LOW, level()], {"link": "nonlinear"}),
    "scaling='constant'": ([LOW, level()], {"scaling": "linear"}),
    r"shape \(2, 12\); pass \(12, 2\)": ([level(gradients=BLANK.T)], {}),
    "'inf' in row 0, column 0": ([level(gradients=BLANK + np.inf)], {}),
    "no column 'c'": ([mf.Level(NAMED, LOW[1], gradients=NAMED.rename(columns={"b": "c"}))], {}),
    "x1, which is categorical": ([level(X.round())], {"categorical": 1}),
    "negative or missing in row 0, for the input x1": ([level(gradient_noise=[1, -1])], {}),
    r"shape \(\); pass": ([level(gradients=1.0)], {}),
    "without gradients": ([mf.Level(*LOW, gradient_noise=0.1)], {}),
    "dict with a table for each output": ([mf.Level(X, X, gradients=BLANK)], {}),
    "field take no gradients": ([mf.Level(X, X, gradients={"z0": BLANK})], {"n_components": 1}),
    "gradients of fewer rows": ([level(np.random.default_rng(0).random((200_000, 2)))], {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_refused_with_the_reason(message):
    levels, options = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        mf.fit(levels, **PLAIN | options)


def read_gradients(tmp_path, header, pattern, **options):
    (tmp_path / "t.csv").write_text(f"{header}\n1,2,3,4,5\n6,7,8,,NaN\n0,1,2,3,4\n")
    table = read_table(str(tmp_path / "t.csv"), Dialect())
    return levels_from([table], options.get("target"), None, gradients=pattern)


@pytest.mark.parametrize(
    ("header", "pattern", "first_row"),
    [
        ("a,b,z,d_b,D_a", "d_*", [5, 4]),
        ("a,b,z,dz/da,dz/db", "d{output}/d{input}", [4, 5]),
        ("x1,x2,z,g1,g2", "g*", [4, 5]),
    ],
)
def test_a_pattern_finds_the_columns_and_a_gap_is_not_observed(
    tmp_path, header, pattern, first_row
):
    found = read_gradients(tmp_path, header, pattern)
    assert found.outputs == ["z"] and len(found.inputs) == 2
    assert_allclose(found.gradients[0][:2, 0], [first_row, [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("header", "pattern", "message"),
    [
        ("a,b,z,d_a,d_bb", "d_*", "'d_bb' fits --gradients d_\\*, but names no input"),
        ("z,a,b,d_a,d_b", "d_*", "name the output with --target"),
        ("a,b,z,d_a,d_b", "grad_*", "No column fits"),
        ("a,b,z,d_a,d_b", "d_a", "needs one \\*"),
        ("a,z,g1,g2,g3", "g*", "cannot go in order with 1 inputs"),
    ],
)
def test_a_pattern_that_could_misread_a_table_is_refused(tmp_path, header, pattern, message):
    with pytest.raises(ValueError, match=message):
        read_gradients(tmp_path, header, pattern)


def test_columns_in_order_follow_their_own_table_whatever_order_the_inputs_are_given_in(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,z,g1,g2\n1,2,3,4,5\n6,7,8,9,0\n")
    table = read_table(str(tmp_path / "t.csv"), Dialect())
    found = levels_from([table], None, ["b", "a"], gradients="g*")
    assert found.inputs == ["b", "a"] and found.gradients[0][0, 0].tolist() == [5, 4]


def test_gradients_follow_the_decimal_mark_of_their_table(tmp_path):
    (tmp_path / "t.csv").write_text("a;z;d_a\n0,5;1,25;1,250\n0,75;2,5;\n1,5;3,5;2,500\n")
    found = levels_from(
        [read_table(str(tmp_path / "t.csv"), Dialect())], None, None, gradients="d_*"
    )
    assert_allclose(found.gradients[0].ravel(), [1.25, np.nan, 2.5])


def test_the_command_line_fits_the_same_model(model, tmp_path, capsys):
    columns = np.c_[X, plane_high(X), slopes(plane_high, X)]
    pd.DataFrame(columns, columns=["a", "b", "z", "d_a", "d_b"]).to_csv(
        tmp_path / "t.csv", index=False
    )
    saved = str(tmp_path / "model.npz")
    assert (
        main(
            ["fit", str(tmp_path / "t.csv"), "--gradients", "d_*", "--preset", "none", "-o", saved]
        )
        == 0
    )
    assert "2 column(s) of derivatives, such as 'd_a' by a" in capsys.readouterr().out
    assert_allclose(mf.load(saved).predict_mean(POINTS), model.predict_mean(POINTS), atol=1e-6)
