"""Trade-offs, limits and fidelity inputs in `suggest`, against brute-force Monte Carlo."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint
from scipy.stats import norm, qmc

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._cli.main import main
from jaxmfgp._decisions.hypervolume import Boxes, non_dominated
from tests.support import POINTS, Dense, chain_of, plane_levels

BOX = {"bounds": [(0, 1)] * 2}
GOAL = {"drag": "minimize", "lift": "maximize"}
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 61)] * 2), -1).reshape(-1, 2)


def outputs(x, level=1):
    a, b = x.T
    values = {"drag": (a - 0.2) ** 2 + (b - 0.3) ** 2, "lift": np.sin(2 * a) + b, "mass": a + b}
    return pd.DataFrame(values).add((1 - level) * 0.2 * a * b, axis=0)


@pytest.fixture(scope="module")
def wing():
    rng, levels = np.random.default_rng(0), []
    for k, (x, _) in enumerate(plane_levels()):
        noise = rng.normal(0, 0.05, (len(x), 3))
        levels.append((pd.DataFrame(x, columns=["span", "angle"]), outputs(x, k) + noise))
    return mf.fit(levels, preset=None)


@pytest.fixture(scope="module")
def known():
    """Three levels at given parameters, and the same in dense NumPy."""
    levels, params = chain_of(3)
    model = mf.Model.from_params(levels, params, trend="linear", scaling="linear")
    return model, Dense(levels, params)


def added_volumes(draws, front, reference, lower):
    """What each draw adds to the hypervolume, by counting evenly spread points of a box."""
    cells = qmc.scale(qmc.Sobol(len(lower), rng=0).random(2**14), lower, reference)
    free = cells[~(front[:, None] <= cells).all(2).any(0)]
    counts = [(draw <= free).all(1).sum() for draw in draws]
    return np.prod(reference - lower) * np.array(counts) / len(cells)


def normals(count, rows=1024):
    return norm.ppf(qmc.Sobol(count, rng=1).random(rows))


@pytest.mark.parametrize(("count", "size"), [(2, 0), (2, 12), (3, 20), (4, 20)])
def test_the_expected_hypervolume_improvement_equals_monte_carlo(count, size):
    rng = np.random.default_rng(count)
    values = np.abs(rng.normal(size=(size, count)))
    values = (values / np.linalg.norm(values, axis=1, keepdims=True)).round(1)  # with many ties
    reference, mean, sd = np.full(count, 0.95), np.full(count, 0.5), rng.uniform(0.05, 0.15, count)
    brute = added_volumes(mean + sd * normals(count), values, reference, mean - 4 * sd).mean()
    boxes = Boxes.beyond(values, reference)
    assert np.exp(boxes.log_expected_gain(mean[None], sd[None])) == pytest.approx(brute, rel=0.03)
    far = boxes.log_expected_gain(mean + np.c_[[1, 2, 1e3]], np.full((3, count), 1e-4))
    assert np.isfinite(far).all() and (np.diff(far) < 0).all()


def test_non_dominated_rows_are_those_that_no_other_beats():
    values = np.unique(np.random.default_rng(0).integers(0, 9, (60, 3)), axis=0)
    expected = [i for i, row in enumerate(values) if (values <= row).all(1).sum() == 1]
    assert non_dominated(np.vstack([values, values])).tolist() == expected


def shares_removed(output, x, level):
    """Of the top level's variance at a point, by a run there, from the public posterior."""
    with jax.enable_x64(True):
        shared = float(output.posterior.cross_covariance(x, x, levels=(1, level))[0, 0])
    run = output.predict(x, level=level)
    return shared**2 / (run.variance + run.noise_variance)[0] / output.predict(x).variance[0]


def test_the_gain_for_a_trade_off_under_a_constraint_equals_monte_carlo(wing):
    x, limits = (
        np.array([[0.45, 0.45]]),
        {"drag": (None, 0.5), "lift": (0.6, None), 2: (None, 0.91)},
    )
    pick = mf.suggest(
        wing, candidates=x, bounds=[(0, 1)] * 2, costs=(1, 4), goal=GOAL, constraints=limits
    )
    seen, p, signs = wing.predict_mean(wing.levels[1].x), wing.predict(x), np.array([1, -1])
    draws = p.mean + p.sd * normals(3)
    front, lower = seen[seen[:, 2] <= 0.91, :2] * signs, p.mean[0, :2] * signs - 4 * p.sd[0, :2]
    added = added_volumes(draws[:, :2] * signs, front, np.array([0.5, -0.6]), lower)
    is_feasible = draws[:, 2] <= 0.91
    assert 0.1 < is_feasible.mean() < 0.9
    for level, cost in enumerate((1, 4)):
        shares = [shares_removed(part, x, level) for part in wing.parts]
        share = pick.gain_per_cost[level] * cost / (added * is_feasible).mean()
        assert min(shares) - 0.01 < share < max(shares) + 0.01  # it is a weighted mean of them


def test_a_batch_for_a_trade_off_spreads_along_the_true_front(wing):
    options = {**BOX, "costs": (np.inf, 1), "goal": GOAL}
    picks = mf.suggest(wing, n=3, **options)
    truth, found = (outputs(x).to_numpy()[:, :2] * [1, -1] for x in (GRID, picks.x))
    assert not (truth[:, None] < found - 0.06).all(2).any() and np.ptp(found[:, 1]) > 0.4
    first = mf.suggest(wing, **options)
    assert (
        first.gain_per_cost >= 0.97 * mf.suggest(wing, candidates=GRID, **options).gain_per_cost
    ).all()
    for role in ("pending", "failed"):
        assert np.abs(mf.suggest(wing, **options, **{role: first}).x - first.x).max() > 0.03


def test_objectives_over_decades_get_the_picks_of_their_logarithms():
    x, _ = plane_levels()[1]
    logs = np.c_[5 * x[:, 0], 5 * (1 - x[:, 0])] + 24 * (x[:, 1:] - 0.4) ** 2
    logs += np.random.default_rng(0).normal(0, 0.02, logs.shape)
    options = {"candidates": GRID[::7], "goal": {0: "minimize", 1: "minimize"}}
    by_hand = mf.suggest(mf.fit([(x, logs)], preset=None), **options)
    pick = mf.suggest(mf.fit([(x, np.exp(logs))], preset=None, output_transform="log"), **options)
    assert abs(pick.x[1] - 0.4) < 0.1 and np.abs(pick.x - by_hand.x).max() < 0.1


def test_the_front_of_three_objectives_is_the_triangle_between_their_optima():
    corners, x = np.array([[0.2, 0.2], [0.8, 0.3], [0.4, 0.8]]), plane_levels()[0][0]
    z = ((x[:, None] - corners) ** 2).sum(2) + np.random.default_rng(0).normal(0, 1e-3, (75, 3))
    front = mf.pareto_front(
        mf.fit([(x, z)], preset=None), dict.fromkeys(range(3), "minimize"), **BOX
    )
    weights = np.linalg.solve(
        np.vstack([corners.T, np.ones(3)]), np.vstack([front.x.T, np.ones(50)])
    )
    assert weights.min() > -0.01 and weights.max(1).min() > 0.97


def test_the_search_for_a_front_asks_nothing_of_a_basis_beyond_the_bounds():
    levels, params = chain_of(1)

    def trend(x):
        return jnp.c_[jnp.ones(len(x)), jnp.sqrt(x * (1 - x))]

    dome = [params[0]._replace(variance=1e-6, trend_coefs=np.array([0.0, 1.0, 1.0]))]
    model = mf.Model.from_params(levels, dome, trend=trend)
    front = mf.pareto_front(model, {0: "minimize"}, bounds=[(0.6, 1)] * 2)
    assert_allclose(front.x, [[1, 1]])


@pytest.mark.parametrize("limits", [(0, None), (None, 1), (-1, 2)])
def test_limits_that_a_share_always_meets_change_no_gain(limits):
    x, z = plane_levels()[1]
    model = mf.fit([(x, norm.cdf(z))], preset=None, output_transform="logit")
    options = {"candidates": POINTS, "goal": "maximize"}
    limited = mf.suggest(model, constraints={0: limits}, **options)
    assert_allclose(limited.gain_per_cost, mf.suggest(model, **options).gain_per_cost)


def test_a_dict_of_one_objective_is_the_same_as_naming_the_output(wing):
    options = {"candidates": POINTS, "costs": (1, 10)}
    named = mf.suggest(wing, goal="maximize", output="lift", **options)
    assert_array_equal(
        mf.suggest(wing, goal={1: "maximize"}, **options).gain_per_cost, named.gain_per_cost
    )


def test_the_predicted_front_is_as_good_as_a_fine_grids_and_carries_its_uncertainty(wing):
    front = mf.pareto_front(
        wing, GOAL, constraints={"mass": (None, 1.3)}, n=20, probability=0.9, **BOX
    )
    p, gridded = wing.predict(front.x), wing.predict_mean(GRID)
    assert_allclose(
        [front.mean, front.sd, *front.interval], np.array([p.mean, p.sd, *p.interval(0.9)])[..., :2]
    )
    assert_allclose(front.feasibility, norm.cdf(1.3, p.mean[:, 2], p.sd[:, 2]))
    assert (
        len(front.x) == 20 and (np.diff(front.mean, axis=0) > 0).all() and p.mean[:, 2].max() <= 1.3
    )
    gridded, found = gridded[gridded[:, 2] <= 1.3, :2] * [1, -1], front.mean * [1, -1]
    assert not (gridded[:, None] < found - 0.003).all(2).any()
    assert (found.min(0) < gridded.min(0) + 0.003).all()
    assert "20 design(s)" in str(front) and ", angle = " in str(front)
    ax = plots.pareto_front(front, along=("lift", 0), ax=Figure().subplots())
    assert_allclose(ax.collections[-1].get_offsets(), front.mean[:, ::-1])
    assert ax.get_xlabel() == "lift (maximize)"
    with pytest.raises(ValueError, match="No point is predicted to meet"):
        mf.pareto_front(wing, GOAL, constraints={"mass": (None, -3)}, **BOX)


@pytest.mark.parametrize(
    "aim",
    [
        {"goal": GOAL},
        {"output": 1},
        {"output": 1, "goal": "maximize"},
        {"output": 1, "goal": "threshold", "threshold": 1.3},
    ],
    ids=["trade-off", "surrogate", "optimum", "threshold"],
)
def test_picks_keep_to_the_limits_and_are_the_best_within_them(wing, aim, best_so_far):
    limits = [LinearConstraint([1, 1], 1, 1), lambda x: np.abs(x[:, 0] - 0.5) > 0.1]
    options = {**BOX, **aim, "costs": (1, 10), "allowed": limits}
    picks = mf.suggest(wing, n=2, **options)
    assert_allclose(picks.x.sum(1), 1, atol=1e-14)
    assert limits[1](picks.x).all()
    gridded = mf.suggest(wing, candidates=GRID.round(6), **options)
    assert gridded.x.sum() == pytest.approx(1)
    assert (picks.gain_per_cost[0] > 0.95 * gridded.gain_per_cost).all()


def test_a_row_that_is_not_allowed_does_not_set_the_value_to_beat(known, best_so_far):
    model, dense = known
    rows, x = model.levels[2].x, POINTS[:1]
    means = dense.mean(rows, 2)
    best = rows[means.argmin()]
    options = {**BOX, "candidates": x, "costs": (np.inf, np.inf, 1), "goal": "minimize"}
    pick = mf.suggest(model, allowed=lambda x: np.abs(x - best).max(1) > 1e-6, **options)
    variance = dense.covariance(x, 2, x, 2)[0, 0]
    draws = dense.mean(x, 2) + variance**0.5 * norm.ppf((np.arange(10**5) + 0.5) / 10**5)
    share = variance / (variance + dense.params[2].noise_variance)
    expected = np.maximum(np.sort(means)[1] - draws, 0).mean() * share
    assert pick.gain_per_cost[2] == pytest.approx(expected, rel=0.01)


def test_the_value_to_beat_lies_halfway_to_the_median_of_the_optimum(known):
    (model, dense), x = known, POINTS[:8]
    pick = mf.suggest(model, candidates=x, costs=(np.inf, np.inf, 1), goal="minimize", **BOX)
    variance, best = dense.covariance(x, 2, x, 2).diagonal(), dense.mean(model.levels[2].x, 2).min()
    draws = dense.mean(x, 2) + variance**0.5 * normals(8, 2**16)
    target = (best + np.median(draws.min(1))) / 2
    gains = (
        (target - draws).clip(0).mean(0) * variance / (variance + dense.params[2].noise_variance)
    )
    assert target < best - 0.1 and pick.gain_per_cost[2] == pytest.approx(gains.max(), rel=0.02)


@pytest.mark.parametrize("goal", ["surrogate", "maximize", "threshold"])
def test_gains_are_those_at_the_target_fidelity_for_each_runs_own_cost(known, goal, best_so_far):
    """Joint draws give the variance that a run explains, and the improvement at the target."""
    (model, dense), (latent, noise) = known, np.split(normals(27, 2**16), [18], axis=1)
    costs = [lambda x: 1 / x[:, 1], 3, lambda x: 9 / x[:, 1] ** 2]
    aim = {"goal": goal, "threshold": 0.3 if goal == "threshold" else None}
    pick = mf.suggest(model, candidates=POINTS, costs=costs, fidelity={1: 0.05}, **aim)
    targets = np.c_[POINTS[:, 0], np.full(9, 0.05)]
    rows = np.c_[model.levels[2].x[:, 0].clip(*np.sort(POINTS[:, 0])[[0, -1]]), np.full(9, 0.05)]
    for level, cost in enumerate([costs[0](POINTS), 3, costs[2](POINTS)]):
        sets = [(targets, 2), (POINTS, level)]
        joint = np.block([[dense.covariance(*a, *b) for b in sets] for a in sets])
        top, run = np.split(latent @ np.linalg.cholesky(joint + 1e-10 * np.eye(18)).T, 2, axis=1)
        run += dense.params[level].noise_variance ** 0.5 * noise
        explained, top = np.corrcoef(top.T, run.T)[:9, 9:] ** 2, top + dense.mean(targets, 2)
        gains = {
            "surrogate": top.var(0) @ explained / 9,
            "maximize": (top - dense.mean(rows, 2).max()).clip(0).mean(0) * explained.diagonal(),
            "threshold": ((top > 0.3) != (top.mean(0) > 0.3)).mean(0) @ explained / 9,
        }
        gains["maximize"] *= 0.35 if level < 2 else 1  # what a cheap run counts for
        assert pick.gain_per_cost[level] == pytest.approx((gains[goal] / cost).max(), rel=0.04)


@pytest.mark.parametrize("aim", [{"output": 1}, {"output": 1, "goal": "maximize"}, {"goal": GOAL}])
def test_the_search_weighs_the_fidelity_against_its_cost(wing, aim, best_so_far):
    options = {**BOX, **aim, "fidelity": {"angle": 0}}
    steep = {"costs": (np.inf, lambda x: np.exp(-12 * x[:, 1])), **options}
    flat, pick = mf.suggest(wing, costs=(np.inf, 1), **options), mf.suggest(wing, **steep)
    assert flat.x[1] < 0.05 < 0.5 < pick.x[1]
    assert (
        pick.gain_per_cost[1] > 0.97 * mf.suggest(wing, candidates=GRID, **steep).gain_per_cost[1]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": {"drag": "min"}}, "goal for drag is 'min'"),
        ({"goal": {"drag": "minimize", 0: "maximize"}}, "twice"),
        ({"goal": {"thrust": "minimize"}}, "no column 'thrust'"),
        ({"goal": dict.fromkeys(range(5), "minimize")}, "up to 4"),
        ({"goal": GOAL, "output": 0}, "drop output="),
        ({"goal": GOAL, "inputs": [(0, 1)] * 2}, "no use for inputs"),
        ({"fidelity": "angle"}, "must be a dict"),
        ({"fidelity": {"angle": "fine"}}, "finite number"),
        ({"costs": lambda x: x[:, 0]}, "function or a number for each"),
        ({"costs": (1, lambda x: x[0])}, "one cost for each row"),
        ({"costs": (1, lambda x: x[:, 0] - 0.5)}, "cost of level 1 is -"),
        ({"candidates": POINTS, "allowed": lambda x: x[:, 0] > 2}, "No candidate is allowed"),
    ],
)
def test_bad_requests(wing, options, message):
    with pytest.raises(ValueError, match=message):
        mf.suggest(wing, **{**BOX, "costs": (1, 10), **options})


def test_the_command_line_gives_the_librarys_answers(wing, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    wing.save("m.npz")
    flags = ["m.npz", "--objectives", "drag=minimize", "lift=maximize", "--bounds", "0:1", "0.1:1"]
    flags += ["--allowed", "span <= angle + 0.5", "--fidelity", "angle=0.1"]
    options = {"bounds": [(0, 1), (0.1, 1)], "fidelity": {1: 0.1}, "goal": GOAL}
    options["allowed"] = LinearConstraint([1, -1], ub=0.5)
    assert (
        main(
            [
                "suggest",
                *flags,
                "--costs",
                "inf",
                "2",
                "--cost-powers",
                "angle=-2",
                "--overhead",
                "5",
            ]
        )
        == 0
    )
    pick = mf.suggest(wing, costs=(np.inf, lambda x: 5 + 2 / x[:, 1] ** 2), **options)
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(table.iloc[0], [*pick.x, 1, *pick.gain_per_cost])
    assert main(["front", *flags, "-n", "5", "--plot", "front.svg"]) == 0
    front, table = (
        mf.pareto_front(wing, n=5, **options),
        pd.read_csv(io.StringIO(capsys.readouterr().out)),
    )
    expected = np.c_[front.x, front.mean[:, 1], front.interval[0][:, 0]]
    assert_allclose(table[["span", "angle", "lift_mean", "drag_lower"]], expected)
    assert (front.x[:, 1] == 0.1).all() and "<svg" in (tmp_path / "front.svg").read_text()
    assert (front.x[:, 0] <= 0.6).all()
