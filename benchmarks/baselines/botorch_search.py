"""BoTorch's searches for a minimum, set up as in its tutorials, for `benchmarks.campaigns`."""

from functools import partial

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import AffineFidelityCostModel, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.spatial.distance import cdist


def next_run(problem, levels, costs, seed):
    """By log expected improvement on one level, and on two by multi-fidelity GIBBON per cost."""
    torch.manual_seed(seed)
    d, has_cheap, points = problem.d, len(levels) > 1, problem.candidates
    points = np.random.default_rng(seed).random((1000, d)) if points is None else points

    def at_level(x, level):
        return torch.tensor(np.c_[x, np.full(len(x), float(level))] if has_cheap else x)

    x = torch.cat([at_level(x, level) for level, (x, _) in enumerate(levels)])
    z = -torch.tensor(np.concatenate([z for _, z in levels]))[:, None]
    if has_cheap:
        model = SingleTaskMultiFidelityGP(x, z, data_fidelities=[d], linear_truncated=False)
    else:
        model = SingleTaskGP(x, z)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    if has_cheap:
        cheap = problem.costs[0]
        price = InverseCostWeightedUtility(AffineFidelityCostModel({d: 1 - cheap}, cheap))
        project = partial(project_to_target_fidelity, target_fidelities={d: 1.0}, d=d + 1)
        gain = qMultiFidelityLowerBoundMaxValueEntropy(
            model, at_level(points, 1), cost_aware_utility=price, project=project
        )
    else:
        gain = LogExpectedImprovement(model, z.max())

    def best_at(level):
        if problem.candidates is not None:
            new = points[cdist(points, levels[level][0]).min(1) > 0]
            with torch.no_grad():
                values = gain(at_level(new, level)[:, None])
            return float(values.max()), new[values.argmax()], level
        box = torch.tensor([[0.0], [1.0]]).double().expand(2, x.shape[1])
        fixed = {d: float(level)} if has_cheap else None
        point, value = optimize_acqf(
            gain, box, 1, 5, 256, options={"maxiter": 50}, fixed_features=fixed
        )
        return float(value), point[0, :d].numpy(), level

    offers = map(best_at, np.flatnonzero(np.isfinite(costs)).tolist())
    return max(offers, key=lambda offer: offer[0])[1:]
