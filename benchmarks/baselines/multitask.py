"""The objective of BoTorch's `MultiTaskGP`, with the likelihood's gradient in closed form.

With seven tasks and a thousand rows, BoTorch's fit takes thousands of steps, each of them slow
under autograd. This gives its optimiser the same values and gradients, about four times as fast. It
serves comparisons of accuracy only: a timed benchmark must use BoTorch as it comes.
"""

import numpy as np
import torch
from botorch.optim.closures import ForwardBackwardClosure, get_loss_closure_with_grads
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.spatial.distance import cdist


def closure_of(objective):
    """What `fit_gpytorch_mll` takes as `closure`. It is checked against BoTorch's own first."""
    model = objective.model
    rows, z = model.train_inputs[0].numpy(), model.train_targets.numpy()
    of_inputs, of_tasks = model.covar_module.kernels

    def loss():
        means = torch.stack([mean.constant for mean in model.mean_module.base_means])
        at = (
            of_inputs.lengthscale[0],
            of_tasks.covar_matrix.to_dense(),
            model.likelihood.noise,
            means,
        )
        value, slopes = log_likelihood(rows, z, *(each.detach().numpy() for each in at))
        for each, slope in zip(at, slopes, strict=True):  # adds 0, but hands autograd the slope
            value = value + ((each - each.detach()) * torch.tensor(slope)).sum()
        for _, module, prior, parameter_of, _ in model.named_priors():
            value = value + prior.log_prob(parameter_of(module)).sum()
        return -value / len(z)

    parameters = {name: p for name, p in objective.named_parameters() if p.requires_grad}
    closure = ForwardBackwardClosure(loss, parameters)
    torch.testing.assert_close(closure(), get_loss_closure_with_grads(objective, parameters)())
    return closure


def log_likelihood(rows, z, length_scales, task_covariance, noises, means):
    """Its value, and its derivatives by the last four arguments. A row ends in its task."""
    x, tasks = rows[:, :-1] / length_scales, np.eye(len(means))[rows[:, -1].astype(int)]
    correlation = np.exp(cdist(x, x, "sqeuclidean") / -2)
    signal = tasks @ task_covariance @ tasks.T * correlation
    factor, residual = cho_factor(signal + np.diag(tasks @ noises)), z - tasks @ means
    weights, inverse = cho_solve(factor, residual), np.triu(lapack.dpotri(factor[0])[0])
    value = -residual @ weights / 2 - np.log(np.sqrt(2 * np.pi) * factor[0].diagonal()).sum()

    by_entry = (np.outer(weights, weights) - inverse - np.triu(inverse, 1).T) / 2
    scaled = by_entry * signal
    return value, (
        2 * (scaled.sum(1) @ x**2 - (x * (scaled @ x)).sum(0)) / length_scales,
        tasks.T @ (by_entry * correlation) @ tasks,
        by_entry.diagonal() @ tasks,
        weights @ tasks,
    )
