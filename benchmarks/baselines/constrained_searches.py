"""EGObox's and BoTorch's searches within limits, on the top level alone and on their defaults."""

import numpy as np
from scipy.stats import qmc


def _decoded(problem, point):
    """Both libraries give a material as its position in the list."""
    if not problem.materials:
        return [*point]
    return [*point[:-2], round(point[-2]), problem.materials[round(point[-1])]]


def egobox_answer(problem, solver, seed):
    """Its best run. Limits must hold at 0, and the objective is scaled to about 1."""
    import egobox

    specs = [egobox.XSpec(egobox.XType.FLOAT, [0.0, 1.0]) for _ in problem.ranges]
    middle = [0.5] * len(specs)
    if problem.materials:
        specs.append(egobox.XSpec(egobox.XType.INT, [*problem.whole]))
        specs.append(egobox.XSpec(egobox.XType.ENUM, tags=[*problem.materials]))
        middle += [problem.whole[0], 0]
    typical, first = problem.fine(_decoded(problem, middle)), max(len(specs) + 1, 5)

    def results(points):
        z = np.array([solver(_decoded(problem, point)) for point in points])
        return np.c_[z[:, 0] / abs(typical[0]), z[:, 1:] - problem.limit]

    search = egobox.Egor(specs, n_cstr=len(typical) - 1, n_doe=first)
    found = search.minimize(results, max_iters=problem.budget - first, seed=seed)
    return _decoded(problem, found.x_opt.ravel())


def botorch_answer(problem, solver, seed):
    """Constrained LogEI, or with noise qLogNEI, on one GP for each output.

    Its answer is its best feasible run or, with noise, the best whose means are feasible.
    """
    import torch

    torch.manual_seed(seed)
    box = [(0, 1)] * len(problem.ranges)
    if problem.materials:
        box += [problem.whole, (0, len(problem.materials) - 1)]
    (lower, upper), real = np.transpose(box), len(problem.ranges)
    x = qmc.Sobol(len(box), seed=seed).random(64)[: max(len(box) + 1, 5)]
    x[:, real:] = np.floor(lower[real:] + x[:, real:] * (upper - lower + 1)[real:])

    def result(point):
        """BoTorch maximises, and wants each limited output at most 0."""
        objective, *limited = solver(_decoded(problem, point))
        return np.r_[-objective, np.array(limited) - problem.limit]

    bounds, z = torch.tensor(box).double().T, np.array([*map(result, x)])
    while len(x) < problem.budget:
        point = _next_point(problem, _fitted(problem, x, z, bounds), x, z, bounds)
        x, z = np.vstack([x, point]), np.vstack([z, result(point)])
    if problem.noise:
        z = _fitted(problem, x, z, bounds).posterior(torch.tensor(x)).mean.detach().numpy()
    return _decoded(problem, x[np.lexsort([-z[:, 0], z[:, 1:].max(1).clip(1e-3)])[0]])


def _fitted(problem, x, z, bounds):
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import MixedSingleTaskGP, SingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    x, z, d = torch.tensor(x), torch.tensor(z), x.shape[1]
    if problem.materials:
        scaled = Normalize(d, indices=[*range(d - 1)], bounds=bounds[:, :-1])
        model = MixedSingleTaskGP(x, z, cat_dims=[d - 1], input_transform=scaled)
    else:
        model = SingleTaskGP(x, z)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def _next_point(problem, model, x, z, bounds):
    import torch
    from botorch.acquisition import analytic, logei
    from botorch.acquisition.objective import GenericMCObjective
    from botorch.optim import optimize_acqf, optimize_acqf_mixed_alternating

    limited, is_feasible = range(1, z.shape[1]), z[:, 1:].max(1) <= 0
    limits = dict.fromkeys(limited, (None, 0.0))
    if problem.noise:
        objective = GenericMCObjective(lambda samples, X=None: samples[..., 0])
        constraints = [lambda samples, j=j: samples[..., j] for j in limited]
        gain = logei.qLogNoisyExpectedImprovement(
            model, torch.tensor(x), objective=objective, constraints=constraints
        )
    elif is_feasible.any():
        gain = analytic.LogConstrainedExpectedImprovement(model, z[is_feasible, 0].max(), 0, limits)
    else:
        gain = analytic.LogProbabilityOfFeasibility(model, limits)
    effort = {"q": 1, "num_restarts": 10, "raw_samples": 512}
    if not problem.materials:
        return optimize_acqf(gain, bounds, **effort)[0][0].numpy()
    d, (lower, upper) = x.shape[1], problem.whole
    found, _ = optimize_acqf_mixed_alternating(
        gain,
        bounds,
        discrete_dims={d - 2: [*map(float, range(lower, upper + 1))]},
        cat_dims={d - 1: [*map(float, range(len(problem.materials)))]},
        **effort,
    )
    return found[0].numpy()
