"""The classifier of where runs fail, and the searches that use it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import Matern

import jaxmfgp as mf
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._decisions.failures import Failures, Laplace
from jaxmfgp._decisions.region import Region
from jaxmfgp._decisions.runs import Runs

SQUARE = Region.checked([(0, 1)] * 2, Inputs.real(2))
X, TEST = qmc.LatinHypercube(2, rng=0).random(60), qmc.Sobol(2, rng=1).random(512)


def learned(has_failed, levels=0, n_levels=1):
    runs = Runs(X, np.broadcast_to(levels, len(X)), np.where(has_failed, "failed", "done"))
    return Failures.among(runs, SQUARE, n_levels)


def test_laplaces_method_agrees_with_scikit_learn():
    kernel, is_sound = 9 * Matern(0.4, nu=2.5), X.sum(1) < 1.1
    theirs = GaussianProcessClassifier(kernel, optimizer=None).fit(X, is_sound)
    ours = Laplace.of(kernel(X), is_sound)
    assert ours.log_evidence == pytest.approx(theirs.log_marginal_likelihood_value_, abs=0.01)
    chances = 1 / (1 + np.exp(-ours.log_odds(kernel(TEST, X))))
    assert_allclose(chances, theirs.predict_proba(TEST)[:, 1], atol=0.02)


@pytest.mark.parametrize(
    "fails", [lambda x: x.sum(1) > 1.1, lambda x: np.hypot(*(x - 0.5).T) < 0.28]
)
def test_a_failing_region_is_learned(fails):
    is_likely = learned(fails(X)).are_likely(TEST)
    assert is_likely[fails(TEST)].mean() > 0.9 and is_likely[~fails(TEST)].mean() < 0.15


@pytest.mark.parametrize("share", [0.1, 0.6])
def test_failures_at_random_shut_out_only_their_own_points(share):
    has_failed = np.random.default_rng(1).random(len(X)) < share
    failures = learned(has_failed)
    assert np.isneginf(failures.log_weight(X[has_failed], 0)).all()
    assert np.quantile(failures.log_weight(TEST, 0), 0.1) > np.log(0.1)


def test_a_cheap_levels_failures_do_not_shut_out_a_costly_level_that_works_there():
    levels, right = np.arange(len(X)) % 2, TEST[TEST[:, 0] > 0.7]
    failures = learned((X[:, 0] > 0.5) & (levels == 0), levels, 2)
    assert np.median(failures.log_weight(right, 0)) < -20
    assert np.median(failures.log_weight(right, 1)) > -2


def test_a_campaign_finds_a_best_design_at_the_edge_of_a_failing_region():
    def solver(x):
        return np.nan if x[0] > 0.62 else (x[0] - 0.9) ** 2

    campaign = mf.Campaign(bounds=[(0, 1)], budget=16)
    campaign.run(solver, progress=False)
    assert sum(run.status == "failed" for run in campaign.runs) <= 8
    assert 0.58 < campaign.best().x[0] <= 0.63
