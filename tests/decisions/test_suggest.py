import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist
from scipy.stats import norm

import jaxmfgp as mf
from benchmarks.functions import PROBLEMS
from tests.support import GRID, POINTS, Dense, chain_of, plane_levels

BOX = {"bounds": [(0, 2)], "costs": (1, 10)}


def test_the_predicted_drop_in_variance_equals_dense_conditioning():
    (levels, params), costs = chain_of(3), np.array([1.0, 2.0, 5.0])
    model = mf.Model.from_params(levels, params, trend="linear", scaling="linear")
    pick = mf.suggest(model, candidates=POINTS, costs=costs)

    def mean_variance(levels):
        return Dense(levels, params).covariance(POINTS, 2, POINTS, 2).diagonal().mean()

    def drop(level, point):
        x, z = levels[level]
        grown = [*levels[:level], (np.vstack([x, point]), np.append(z, 0)), *levels[level + 1 :]]
        return mean_variance(levels) - mean_variance(grown)

    table = np.array([[drop(k, point) / costs[k] for point in POINTS] for k in range(3)])
    assert_allclose(pick.gain_per_cost, table.max(1), rtol=1e-6)
    assert pick.level == table.max(1).argmax()
    assert_array_equal(pick.x, POINTS[table[pick.level].argmax()])


def test_the_search_beats_a_fine_grid_and_follows_the_costs(sine_model):
    searched = mf.suggest(sine_model, **BOX)
    gridded = mf.suggest(sine_model, candidates=np.linspace(0, 2, 200), **BOX)
    assert (searched.gain_per_cost > 0.995 * gridded.gain_per_cost).all()
    assert mf.suggest(sine_model, bounds=[(0, 2)], costs=(1, 1e6)).level == 0
    assert mf.suggest(sine_model, bounds=[(0, 2)], costs=(np.inf, 1e6)).level == 1
    assert_array_equal(mf.suggest(sine_model, **BOX).x, searched.x)


def test_a_batch_spreads_out_and_may_repeat_a_noisy_input(sine_model):
    batch = mf.suggest(sine_model, n=4, **BOX)
    assert batch.x.shape == (4, 1) and batch.gain_per_cost.shape == (4, 2) and np.ptp(batch.x) > 0.2
    twice = mf.suggest(sine_model, candidates=[1.0], costs=(np.inf, 1), n=2)
    assert (
        twice.x.tolist() == [[1.0], [1.0]]
        and 0 < twice.gain_per_cost[1, 1] < twice.gain_per_cost[0, 1]
    )


def test_optimising_ignores_the_low_levels_offset_and_mirrors_with_the_sign(
    sine_levels, sine_model
):
    (x_low, z_low), (x, z) = sine_levels
    pick = mf.suggest(sine_model, goal="minimize", **BOX)
    shifted = mf.suggest(
        mf.fit([(x_low, z_low - 100), (x, z)], preset=None), goal="minimize", **BOX
    )
    mirrored = mf.suggest(mf.fit([(x_low, -z_low), (x, -z)], preset=None), goal="maximize", **BOX)
    assert abs(pick.x[0] - 0.75) < 0.15
    for other in (shifted, mirrored):
        assert_allclose([*other.x, *other.gain_per_cost], [*pick.x, *pick.gain_per_cost], rtol=1e-3)


def test_a_loop_finds_forresters_minimum():
    problem, rng = PROBLEMS["forrester"], np.random.default_rng(0)
    model = mf.fit(problem.sample((8, 5), seed=rng), preset=None)
    for _ in range(8):
        pick = mf.suggest(model, bounds=[(0, 1)], costs=(1, 10), goal="minimize")
        z = problem.observe([pick.x], level=pick.level, seed=rng)
        model = model.update(pick.x, z, level=pick.level)
    grid = np.linspace(0, 1, 201)
    assert grid[model.predict_mean(grid).argmin()] == pytest.approx(0.757, abs=0.02)


def test_update_keeps_or_refits_the_parameters(sine_levels):
    model = mf.fit(sine_levels, preset=None, inference="plugin")
    (x_low, z_low), (x, z) = sine_levels
    grown = [
        (np.vstack([x_low, [0.2]]), np.append(z_low, 1)),
        (np.vstack([x, [1]]), np.append(z, 0)),
    ]
    kept = model.update([0.2, 1.0], [1.0, 0.0], level=[0, -1], refit=False)
    dense = Dense(grown, model.params)
    assert_allclose(kept.predict(GRID).mean, dense.mean(GRID[:, None], 1), atol=1e-5)
    assert_allclose(kept.log_likelihood, dense.log_likelihood(), rtol=1e-6)
    refitted = model.update([0.2, 1.0], [1.0, 0.0], level=[0, -1])
    assert_allclose(refitted.log_likelihood, mf.fit(grown, preset=None).log_likelihood, atol=0.01)
    assert len(model.levels[1].z) == 10


def test_update_needs_the_noise_of_new_rows_where_it_is_per_row(sine_levels, sine_model):
    model = mf.fit(
        [sine_levels[0], mf.Level(*sine_levels[1], noise=np.full(10, 0.01))], preset=None
    )
    assert model.update(0.5, 0.0, noise=0.3, refit=False).levels[1].noise[-2:].tolist() == [
        0.01,
        0.3,
    ]
    with pytest.raises(ValueError, match="pass noise="):
        model.update(0.5, 0.0)
    with pytest.raises(ValueError, match="estimates its noise"):
        sine_model.update(0.5, 0.0, noise=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": (1, 10)}, "bounds"),
        ({"bounds": [(0, 2)]}, "Pass costs"),
        ({**BOX, "costs": (1, 0)}, "positive"),
        ({**BOX, "costs": (1,)}, "length 1"),
        ({**BOX, "bounds": [(0, 1)] * 2}, "one per input"),
        ({**BOX, "goal": "best"}, "minimize"),
    ],
)
def test_bad_requests(options, message, sine_model):
    with pytest.raises(ValueError, match=message):
        mf.suggest(sine_model, **options)


@pytest.fixture(scope="module")
def slope():
    """Noise-free, and least in a corner."""
    return mf.fit(
        [(x, 0.1 * k * x[:, 0] ** 2 - x.sum(1)) for k, (x, _) in enumerate(plane_levels())],
        preset=None,
        noise=0,
    )


def test_a_noise_free_run_is_never_repeated(slope):
    options = {"bounds": [(0, 1)] * 2, "costs": (1, 10), "goal": "minimize"}
    with pytest.warns(mf.FitWarning, match="Nothing is left to gain"):
        picks = mf.suggest(slope, n=2, **options)
        model = slope.update([[1, 1]] * 2, [-2, -1.9], level=[0, 1], refit=False)
        later = mf.suggest(model, **options)
    assert pdist(np.c_[picks.x, picks.level]).min() > 1e-3
    assert np.abs(model.levels[later.level].x - later.x).max(1).min() > 1e-3


def test_a_run_is_repeated_only_on_evidence_of_noise(sine_levels, sine_model):
    """The first candidate would tell twice as much as the second, though it has been run."""
    x, z = sine_levels[1]
    options = {"candidates": [x[6, 0], 0.9], "bounds": [(0, 2)], "costs": (np.inf, 1)}
    noisy = sine_model.update(x[0], z[0] + 0.1, refit=False)
    with pytest.warns(mf.FitWarning, match="exact copies"):
        exact = sine_model.update(x[0], z[0], refit=False)
    positions = [mf.suggest(m, **options).position for m in (sine_model, noisy, exact)]
    assert positions == [1, 0, 1]
    options["candidates"] = options["candidates"][:1]
    assert mf.suggest(sine_model, **options).position == 0
    with pytest.raises(ValueError, match="every run on offer has been made"):
        mf.suggest(exact, **options)


def test_a_pick_has_its_candidates_position_and_name(sine_model):
    table = pd.DataFrame({"x0": GRID}, [f"alloy {i}" for i in range(len(GRID))])
    options = {"costs": (1, 10), "goal": "minimize", "bounds": [(0.5, 2)]}  # which drop some rows
    pick, batch = (mf.suggest(sine_model, candidates=table, n=n, **options) for n in (None, 2))
    assert_array_equal(table.iloc[batch.position], batch.x)
    assert_array_equal(table.loc[batch.name], batch.x)
    assert (pick.position, pick.name) == (batch.position[0], batch.name[0])
    assert f"at candidate {pick.name}, with x0 = " in str(pick)
    assert mf.suggest(sine_model, candidates=GRID, **options).name is None
    assert mf.suggest(sine_model, **options).position is None


def test_candidates_run_out(slope):
    made, options = slope.levels[1].x, {"costs": (np.inf, 1), "goal": "minimize"}
    with pytest.warns(mf.FitWarning, match="only 1 run"):
        picks = mf.suggest(slope, candidates=[*made, [0.5, 0.5]], n=3, **options)
    assert picks.x.tolist() == [[0.5, 0.5]]
    with pytest.raises(ValueError, match="every run on offer has been made"):
        mf.suggest(slope, candidates=made, **options)


def test_the_gain_for_a_threshold_equals_dense_conditioning():
    levels, params = chain_of(3)
    model = mf.Model.from_params(levels, params, trend="linear", scaling="linear")
    pick = mf.suggest(model, candidates=POINTS, costs=(1, 1, 1), goal="threshold", threshold=0.3)
    dense = Dense(levels, params)
    variance = dense.covariance(POINTS, 2, POINTS, 2).diagonal()
    wrong = norm.cdf(-abs(dense.mean(POINTS, 2) - 0.3) / np.sqrt(variance))
    for level, gain in enumerate(pick.gain_per_cost):
        run = (
            dense.covariance(POINTS, level, POINTS, level).diagonal() + params[level].noise_variance
        )
        removed = dense.covariance(POINTS, 2, POINTS, level) ** 2 / np.outer(variance, run)
        assert gain == pytest.approx((wrong @ removed).max() / len(POINTS), rel=0.03)


def test_threshold_runs_go_to_the_crossing_that_the_inputs_reach(sine_model):
    options = {**BOX, "goal": "threshold", "threshold": 0.0}
    for centre in (0.5, 1.5):
        pick = mf.suggest(sine_model, inputs=norm(centre, 0.05), **options)
        assert abs(pick.x[0] - centre) < 0.15


def test_pending_runs_continue_a_batch(sine_model):
    batch = mf.suggest(sine_model, candidates=GRID, costs=(np.inf, 1), n=3)
    first = mf.suggest(sine_model, candidates=GRID, costs=(np.inf, 1), n=2)
    for pending in (first, [first], (first.x, first.level), first.x):
        pick = mf.suggest(sine_model, candidates=GRID, costs=(np.inf, 1), pending=pending)
        assert_allclose([*pick.x, *pick.gain_per_cost], [*batch.x[2], *batch.gain_per_cost[2]])
    assert str(pick).startswith(f"Run level 1 at x0 = {pick.x[0]:.6g} (gain")


def test_failed_runs_are_kept_away_from(sine_model):
    options = {**BOX, "goal": "minimize"}
    lost = mf.suggest(sine_model, **options)
    picks = mf.suggest(sine_model, failed=lost, n=2, **options)
    assert abs(picks.x - lost.x).min() > 0.01
    with pytest.raises(ValueError, match="near a failed one"):
        mf.suggest(sine_model, candidates=[lost.x], failed=lost, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "threshold"}, "go together"),
        ({"threshold": 1}, "go together"),
        ({"goal": "threshold", "threshold": np.nan}, "finite number"),
        ({"constraints": {0: (0, 1)}}, "need an optimum"),
        ({"goal": "minimize", "inputs": (0, 1)}, "no use for inputs"),
        ({"pending": (np.ones((1, 1)), 2)}, "no level 2"),
        ({"failed": np.ones((1, 2))}, "failed"),
    ],
)
def test_goals_that_make_no_sense_are_refused(options, message, sine_model):
    with pytest.raises(ValueError, match=message):
        mf.suggest(sine_model, **BOX, **options)


@pytest.mark.filterwarnings("ignore:Nothing is left")
def test_an_optimum_keeps_to_the_candidates_within_the_bounds(plane_model):
    options = {"goal": "minimize", "costs": (1, 10), "candidates": POINTS}
    beyond = mf.suggest(plane_model, **options).x[0]
    ends = (0, beyond - 0.01) if beyond > 0.5 else (beyond + 0.01, 1)
    assert ends[0] <= mf.suggest(plane_model, bounds=[ends, (0, 1)], **options).x[0] <= ends[1]
    with pytest.raises(ValueError, match="No candidate lies within the bounds"):
        mf.suggest(plane_model, bounds=[(5, 6), (0, 1)], **options)
